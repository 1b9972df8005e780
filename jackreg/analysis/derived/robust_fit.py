"""Robust fits from pseudo-values (Hinkley, section 4)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.robust.norms import HuberT

from jackreg.analysis.derived.refitted_procedure import RefittedSample
from jackreg.analysis.engine import Engine
from jackreg.analysis.fit import Fit
from jackreg.analysis.inference import DESIGN_DF, check_residual_df
from jackreg.analysis.outcome import Outcome, count_of, degenerate_cautions, mark_degenerate
from jackreg.core.adjustment.adjustment import with_design_df
from jackreg.core.arrays import Array, Mask
from jackreg.core.deletions import balanced_root
from jackreg.core.distribution import Distribution
from jackreg.core.linear.units import units_of
from jackreg.core.robust import robust_means
from jackreg.core.robust.procedure import Procedure, RobustFit
from jackreg.core.robust.robust_means import trim_count
from jackreg.errors import JackknifeError, check_choice, check_whole
from jackreg.inputs.columns import as_numbers
from jackreg.inputs.groups import Groups
from jackreg.inputs.labels import Labels, UnitLabels

#: Order weights count as symmetric, and as summing to 1, within this.
_WEIGHT_ROUNDING = 1e-8

_SKEWED = (
    "A robust mean estimates the model's coefficients only if the pseudo-values are symmetric. "
    "Those of binary responses and small counts are skewed, so there it is a check on influence, "
    "and its interval need not hold the true coefficient."
)


class RobustOptions(NamedTuple):
    """The arguments of `fit_robust`."""

    method: str
    trim: float
    iterate: bool
    weights: Any
    norm: Any
    max_iter: int


class RobustMean(NamedTuple):
    """A location estimator, the `method` that names it, and its details for the summary."""

    location: robust_means.Location
    method: str
    detail: str


class OfFunction(NamedTuple):
    """A function of rows of coefficients, the names of its values, and its gradient."""

    function: Callable[[Array], Array]
    labels: Labels
    gradient: Array


@dataclass(kw_only=True)
class RobustOutcome(Outcome):
    fit: RobustFit
    plain: Array
    units: pd.Index
    trimmed: Mask
    winsorized: Array


def _order_weights(weights: Any, n: int) -> Array:
    given = np.asarray(as_numbers(() if weights is None else weights, "weights"))
    if given.shape != (n,) or not (given >= 0).all():
        raise JackknifeError(
            f"method='l-estimate' needs weights: {n} non-negative numbers, one for each order "
            f"statistic. It got shape {given.shape}."
        )
    symmetric = np.abs(given - given[::-1]).max() <= _WEIGHT_ROUNDING * given.max()
    if not (symmetric and abs(given.sum() - 1) < _WEIGHT_ROUNDING):
        raise JackknifeError(
            f"weights must be symmetric and sum to 1; these sum to {given.sum():.6g}. "
            "Average them with their reverse, and divide by their sum."
        )
    return np.asarray(given / given.sum())


def _location(options: RobustOptions, n: int) -> tuple[robust_means.Location, str]:
    method, trim, weights, norm = options.method, options.trim, options.weights, options.norm
    check_choice("method", method, ("trimmed", "trimmed-rows", "l-estimate", "m-estimate"))
    count = trim_count(trim, n)
    for name, value, owner in (("weights", weights, "l-estimate"), ("norm", norm, "m-estimate")):
        if value is not None and method != owner:
            raise JackknifeError(f"{name} belongs to method={owner!r}, not to {method!r}.")
    if method == "l-estimate":
        return robust_means.LEstimate(_order_weights(weights, n)), "given weights"
    if method == "m-estimate":
        norm = HuberT() if norm is None else norm
        if isinstance(norm, type) or not hasattr(norm, "psi_deriv"):
            raise JackknifeError(
                f"norm={norm!r} is not valid. Give a statsmodels norm, as HuberT()."
            )
        return robust_means.MEstimate(norm.weights, norm.psi_deriv), type(norm).__name__
    if n - 2 * count < 2:
        raise JackknifeError(
            f"trim={trim} keeps {n - 2 * count} of {n} units. Trim less, to keep 2."
        )
    if method == "trimmed":
        return robust_means.Trimmed(count, n), f"{count:,} from each end"
    return robust_means.TrimmedUnits(count, n), f"{count:,} of largest c"


def read_estimator(options: RobustOptions, units: UnitLabels) -> RobustMean:
    """The estimator that the options ask for, on these units."""
    if (n := len(units.index)) < 3:
        raise JackknifeError(f"fit_robust needs at least 3 {units.noun}s, and there are {n}.")
    location, detail = _location(options, n)
    return RobustMean(location, options.method, detail)


def robust_fit(
    engine: Engine[Fit], groups: Groups | None, options: RobustOptions, of: OfFunction | None = None
) -> RobustOutcome:
    """A robust mean of the pseudo-values of the coefficients, or `of` a function of them."""
    engine.fit.check_procedure("fit_robust")
    design, sample = engine.fit.working("fit_robust"), None
    check_residual_df(round(engine.fit.nobs) - 1, design.solution.rank)
    if engine.fit.has_closed_form:
        rows = design.rows.grouped(None if groups is None else groups.codes)
        solution, units = design.solution, engine.fit.unit_labels(groups)
    else:
        sample = RefittedSample(engine, replace(engine.method, groups=groups))
        rows, solution, units = sample.rows, sample.solution, sample.units
    n = len(units.index)
    estimator = read_estimator(options, units)
    max_iter = check_whole("max_iter", options.max_iter, 1)
    procedure = Procedure(
        estimator.location, max_iter if options.iterate else 0, of and of.function
    )
    gradient = solution.basis if of is None else of.gradient
    if sample is None:
        fit = procedure.run(rows, solution)
        deleted, settled, outer = procedure.outer(rows, solution)
    else:
        fit = sample.run(procedure)
        deleted, settled, outer = sample.outer(procedure)
        if of is not None:
            gradient = of.gradient @ (engine.fit.solution.factor @ solution.basis)

    count, labels = len(deleted), engine.fit.labels if of is None else of.labels
    shifts = mark_degenerate(deleted - fit.params, np.inf if solution.is_exact else 0.0)
    distribution = with_design_df(
        Distribution.from_root(balanced_root(shifts, np.ones(count)), count - 1),
        units_of(rows.grouped(outer), solution),
        mapping=gradient,
    )
    over = f"{count} {units.noun}s" if count == n else f"{count} groups of near-equal leverage"
    state = "converged" if fit.converged else "not converged"
    return robust_outcome(
        fit,
        estimator,
        distribution,
        labels,
        units,
        plain=solution.params if of is None else of.function(solution.params[None])[0],
        over=f"{over}. {DESIGN_DF}",
        iterations=f"{fit.iterations}, {state}" if options.iterate else "none",
        cautions=_cautions(fit.converged, settled, max_iter, distribution, labels),
        notes=[] if sample is None else [_SKEWED],
    )


def robust_outcome(
    fit: RobustFit,
    estimator: RobustMean,
    distribution: Distribution,
    labels: Labels,
    units: UnitLabels,
    *,
    plain: Array,
    over: str,
    cautions: list[str],
    iterations: str = "none",
    notes: Sequence[str] = (),
) -> RobustOutcome:
    """A robust fit with the words of its summary. `over` says what the outer jackknife deleted."""
    trimmed, winsorized = estimator.location.describe(fit.pseudovalues, fit.discrepancy)
    return RobustOutcome(
        params=fit.params,
        distribution=distribution,
        labels=labels,
        title="Robust Fit from Pseudo-values",
        heading=[
            ("Method", estimator.method),
            ("Using", estimator.detail),
            count_of(units.noun, len(units.index)),
            ("Iterations", iterations),
        ],
        description=(f"Standard errors jackknife the whole procedure over {over}"),
        notes=[
            "The winsorized standard error is the paper's. It ignores the error that all "
            "pseudo-values share, and its intervals can cover far too seldom.",
            *notes,
        ],
        cautions=cautions + degenerate_cautions(distribution, labels, "no deletion changes it"),
        fit=fit,
        plain=plain,
        units=units.index,
        trimmed=trimmed,
        winsorized=winsorized,
    )


def _cautions(
    converged: bool, settled: Mask, max_iter: int, distribution: Distribution, labels: Labels
) -> list[str]:
    cautions = []
    if not (converged and settled.all()):
        where = (
            f"{np.sum(~settled)} of {len(settled)} deletions" if converged else "the full sample"
        )
        cautions.append(
            f"The iteration did not converge on {where} in {max_iter} steps. "
            "Raise max_iter, or use method='m-estimate' or iterate=False."
        )
    if (unknown := np.isnan(distribution.errors())).any():
        cautions.append(
            f"The standard error of {labels.naming(unknown)} is NaN, because the column is aliased "
            "or a deletion loses rank. The other coefficients are unaffected."
        )
    return cautions
