"""The delete-one covariances of a least-squares fit, from one pass over its units."""

import numpy as np

from jackreg.core.arrays import Array
from jackreg.core.distribution import Adjusting, Distribution
from jackreg.core.linear.high_leverage import HeavyUnit
from jackreg.core.linear.least_squares import RESOLUTION_MARGIN
from jackreg.core.linear.units import Units
from jackreg.errors import JackknifeError


def counted_units(units: Units, singular: str) -> tuple[list[HeavyUnit], int]:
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


def distribution_of(
    units: Units, root: Array, count: int, strict: bool, adjustment: Adjusting | None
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
    heavy, count = counted_units(units, singular)
    if heavy:
        steps, light = np.array([unit.step for unit in heavy]), count - len(heavy)
        light_mean, total = total / max(light, 1), total + steps.sum(axis=0)
        if center == "mean":
            steps = np.vstack([steps - total / count, light**0.5 * (light_mean - total / count)])
        root = np.vstack([root, steps])
    factor = (count - 1) / count
    return distribution_of(
        units, root * factor**0.5, count, singular != "drop", None
    ), factor * total


def _damped_root(units: Units, damping: float) -> Array:
    root = units.light_root(damping).root
    steps = [unit.step * unit.one_minus_w**damping for unit in units.heavy]
    return np.vstack([root, *steps]) if steps else root


def weighted(units: Units, ddof: int) -> Distribution:
    """Hinkley's V_w (2.12), with the divisor n (n - ddof)."""
    n = units.count
    return distribution_of(units, _damped_root(units, 1) * (n / (n - ddof)) ** 0.5, n, True, None)


def delete_one(units: Units) -> Distribution:
    """Wu's weighted delete-1 jackknife."""
    return with_root(units, _damped_root(units, 0.5))


def with_root(units: Units, root: Array) -> Distribution:
    """The distribution of any covariance root'root over these units, under the lost-rank rule."""
    return distribution_of(units, root, units.count, True, None)
