"""The delete-one covariances of a least-squares fit, from one pass over its units."""

from dataclasses import replace

import numpy as np

from jackreg.core.arrays import Array, triangle
from jackreg.core.distribution import Distribution
from jackreg.core.linear.adjusted import Adjustment
from jackreg.core.linear.high_leverage import HeavyUnit
from jackreg.core.linear.least_squares import RESOLUTION_MARGIN
from jackreg.core.linear.units import Units
from jackreg.errors import JackknifeError


def _counted(units: Units, singular: str) -> tuple[list[HeavyUnit], int]:
    heavy = [unit for unit in units.heavy if not (singular == "drop" and unit.singular)]
    count = units.count - len(units.heavy) + len(heavy)
    check_enough_left(count, units.count)
    return heavy, count


def check_enough_left(count: int, total: int) -> None:
    """Refuse a jackknife that `singular="drop"` has left with fewer than two units."""
    if count < 2:
        raise JackknifeError(
            f"singular='drop' leaves {count} of {total} units, and a jackknife needs 2. "
            "Use singular='keep', which gives every coefficient that stays estimable."
        )


def _distribution(
    units: Units, root: Array, count: int, strict: bool, adjustment: Adjustment | None
) -> Distribution:
    solution = units.solution
    df = solution.nobs - solution.parameters if units.are_rows else count - 1
    estimable = units.estimable if strict else solution.estimable
    rounding, sigma = solution.rounding, solution.sigma
    floor = max(rounding, solution.resolution * sigma / RESOLUTION_MARGIN)
    if sigma <= rounding:
        root = root[:0]
    return Distribution(root, estimable, float(df), floor, adjustment)


def balanced(units: Units, center: str, singular: str) -> tuple[Distribution, Array]:
    """The ordinary jackknife, and its bias estimate in coordinates."""
    root, total = units.light_root(centered=center == "mean")
    heavy, count = _counted(units, singular)
    if heavy:
        steps, light = np.array([unit.step for unit in heavy]), count - len(heavy)
        light_mean, total = total / max(light, 1), total + steps.sum(axis=0)
        if center == "mean":
            steps = np.vstack([steps - total / count, light**0.5 * (light_mean - total / count)])
        root = np.vstack([root, steps])
    factor = (count - 1) / count
    return _distribution(units, root * factor**0.5, count, singular != "drop", None), factor * total


def _damped_root(units: Units, damping: float) -> Array:
    root = units.light_root(damping).root
    steps = [unit.step * unit.one_minus_w**damping for unit in units.heavy]
    return np.vstack([root, *steps]) if steps else root


def weighted(units: Units, ddof: int) -> Distribution:
    """Hinkley's V_w (2.12), with the divisor n (n - ddof)."""
    n = units.count
    return _distribution(units, _damped_root(units, 1) * (n / (n - ddof)) ** 0.5, n, True, None)


def delete_one(units: Units) -> Distribution:
    """Wu's weighted delete-1 jackknife."""
    return with_root(units, _damped_root(units, 0.5))


def with_root(units: Units, root: Array) -> Distribution:
    """The distribution of any covariance root'root over these units, under the lost-rank rule."""
    return _distribution(units, root, units.count, True, None)


def adjusted(units: Units, singular: str, kind: type[Adjustment] = Adjustment) -> Distribution:
    """Hansen's jackknife: no factor, centred on the estimate, Moore-Penrose where singular."""
    root = units.light_root().root
    heavy, count = _counted(units, singular)
    root = np.vstack([root, *(unit.least_norm_step(units.solution) for unit in heavy)])
    return _distribution(
        units, triangle(root), count, False, kind(heavy, count, units=lambda: units)
    )


def with_design_df(
    distribution: Distribution, units: Units, singular: str = "keep", mapping: Array | None = None
) -> Distribution:
    """Give another estimator's jackknife the K that least squares has on the same design.

    Where a few units carry a coefficient, its jackknife variance is noisy whatever the estimator.
    `mapping` takes the distribution's coordinates to those of `units`, if they differ.
    """
    heavy, count = _counted(units, singular)
    adjustment = Adjustment(heavy, count, scaled=False, mapping=mapping, units=lambda: units)
    adjustment.of_coefficients(distribution.estimable.basis)
    adjustment.condense(units.solution.rank)
    adjustment.read_rows_from(None)
    return replace(distribution, adjustment=adjustment)
