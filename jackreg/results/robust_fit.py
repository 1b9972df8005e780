"""Robust fits from pseudo-values (Hinkley, section 4)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.robust.norms import HuberT

from jackreg.core import robust
from jackreg.core.adjustment.adjustment import with_design_df
from jackreg.core.arrays import Array, Ints, Mask, sum_by
from jackreg.core.deletions import balanced_root
from jackreg.core.distribution import Distribution
from jackreg.core.linear.batches import leverages
from jackreg.core.linear.least_squares import Solution, orthonormal, solve
from jackreg.core.linear.units import equal_leverage_groups, units_of
from jackreg.core.refits.loop import refit, tasks
from jackreg.core.robust import (
    OUTER_GROUPS,
    OUTER_UNITS,
    Location,
    Procedure,
    RobustFit,
    trim_count,
    unit_scores,
)
from jackreg.core.rows import Rows
from jackreg.engine.covariances import DESIGN_DF, check_residual_df
from jackreg.engine.fit import Fit
from jackreg.engine.jackknife import Engine
from jackreg.engine.lost_rank import cause_of
from jackreg.errors import JackknifeError, check_choice, check_whole
from jackreg.inputs.columns import as_numbers
from jackreg.inputs.groups import Groups
from jackreg.inputs.labels import Labels, SampleFacts, UnitLabels
from jackreg.inputs.options import Method
from jackreg.results.outcome import Outcome, count_of, degenerate_cautions, mark_degenerate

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

    location: robust.Location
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


def _location(options: RobustOptions, n: int) -> tuple[robust.Location, str]:
    method, trim, weights, norm = options.method, options.trim, options.weights, options.norm
    check_choice("method", method, ("trimmed", "trimmed-rows", "l-estimate", "m-estimate"))
    count = trim_count(trim, n)
    for name, value, owner in (("weights", weights, "l-estimate"), ("norm", norm, "m-estimate")):
        if value is not None and method != owner:
            raise JackknifeError(f"{name} belongs to method={owner!r}, not to {method!r}.")
    if method == "l-estimate":
        return robust.LEstimate(_order_weights(weights, n)), "given weights"
    if method == "m-estimate":
        norm = HuberT() if norm is None else norm
        if isinstance(norm, type) or not hasattr(norm, "psi_deriv"):
            raise JackknifeError(
                f"norm={norm!r} is not valid. Give a statsmodels norm, as HuberT()."
            )
        return robust.MEstimate(norm.weights, norm.psi_deriv), type(norm).__name__
    if n - 2 * count < 2:
        raise JackknifeError(
            f"trim={trim} keeps {n - 2 * count} of {n} units. Trim less, to keep 2."
        )
    if method == "trimmed":
        return robust.Trimmed(count, n), f"{count:,} from each end"
    return robust.TrimmedUnits(count, n), f"{count:,} of largest c"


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
        sample=engine.fit.facts(groups),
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
    sample: SampleFacts,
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
        sample=sample,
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


# Hinkley's robust procedure for a fit whose deletions are refits.
#
# A unit's weighted pseudo-value is that of the working design, plus a small *excess* that its true
# deletion adds. The outer jackknife cannot afford to delete every pair of units. So it forms the
# working design again at each deleted estimate, and keeps the excess of the remaining units.

#: The copies of frequency-weighted rows are listed one by one, up to this many numbers in all.
_MOST_LISTED = 2**25


@dataclass(frozen=True)
class _WithExcess:
    """A location estimator that adds each unit's excess first."""

    location: Location
    excess: Array

    def center(self, values: Array, discrepancy: Array) -> Array:
        return self.location.center(values + self.excess, discrepancy)

    def describe(self, values: Array, discrepancy: Array) -> tuple[Mask, Array]:
        return self.location.describe(values + self.excess, discrepancy)


class RefittedSample:
    """The units of a refitted fit, with each copy of a frequency-weighted row on its own line.

    Attributes
    ----------
    rows, solution : the working design of those lines
    units : the labels of the units
    """

    def __init__(self, engine: Engine[Fit], method: Method) -> None:
        working, self._engine = engine.working_refits(method, "fit_robust"), engine
        deletions, troubles = working.deletions, working.deletions.failures
        if troubles:
            cause = cause_of(np.array([*troubles]), troubles, engine.fit.naming(method)().units)
            remedy = working.review.remedy or "Merge rare levels, or leave the term out."
            raise JackknifeError(f"{cause}, so fit_robust lacks a pseudo-value. {remedy}")
        self.units, self._codes = engine.fit.unit_labels(method.groups), None
        self._copies = deletions.copies
        self._members: Ints = np.arange(len(working.design.rows))
        lines: Ints
        if method.groups is not None:
            self._codes, lines = method.groups.codes, np.arange(len(deletions.steps))
        else:
            lines = self._members = self._listed_copies(deletions.copies_of(self._members))
            self.units = UnitLabels("row", self.units.index[lines])

        basis = engine.fit.solution.basis
        self._shifts = deletions.steps[lines] @ basis.T
        self.rows, self.solution = _landing_on(self._rows_at(engine.fit.center), engine.fit.center)
        q, resid = orthonormal(self.rows, self.solution)
        linear = unit_scores(q, resid, self._codes) @ (len(lines) * self.solution.basis.T)
        self._excess = working.weighted_steps()[lines] @ basis.T - linear
        self._damping: Array = np.zeros(0)
        if method.groups is None:
            self._damping = len(lines) * working.design.effects().one_minus_w[lines]

    def _listed_copies(self, copies: Array) -> Ints:
        if (count := copies.sum()) > max(_MOST_LISTED / len(self._engine.fit.params), len(copies)):
            raise JackknifeError(
                f"fit_robust trims single copies of a row, and freq_weights give {count:,.0f} of "
                "them, which are too many to list. Give groups."
            )
        return np.repeat(self._members, copies.astype(int))

    def _rows_at(self, params: Array, kept: Ints | slice = slice(None)) -> Rows:
        members = self._members[kept]
        x, y = self._engine.fit.working_rows(params).weighted(members)
        if self._copies is not None:
            root = np.sqrt(self._copies[members])
            x, y = x / root[:, None], y / root
        if self._codes is None:
            return Rows(x, y)
        return Rows(x, y, codes=np.unique(self._codes[kept], return_inverse=True)[1])

    def run(self, procedure: Procedure) -> RobustFit:
        return self._run(procedure, self.rows, self.solution, slice(None))

    def _run(
        self, procedure: Procedure, rows: Rows, solution: Solution, units: Mask | slice
    ) -> RobustFit:
        excess = self._excess[units]
        of_coefficients = Procedure(_WithExcess(procedure.location, excess), procedure.max_iter)
        fit = of_coefficients.run(rows, solution)
        if procedure.function is None:
            return fit._replace(pseudovalues=fit.pseudovalues + excess)
        damping = self._damping[units, None]
        moves = -excess / np.where(damping > 0, damping, np.inf)
        # Only an iterated fit takes the function's pseudo-values about the robust estimate.
        moved = np.nan_to_num(fit.params - solution.params) * bool(procedure.max_iter)
        values = _OfFunction.like(procedure, moves).pseudovalues(rows, solution, moved)
        params = procedure.location.center(values, fit.discrepancy)
        return fit._replace(params=params, pseudovalues=values)

    def outer(self, procedure: Procedure) -> tuple[Array, Mask, Ints]:
        """As `Procedure.outer`."""
        count = len(self._excess)
        outer: Ints = np.arange(count)
        units = outer if self._codes is None else self._codes
        if several := count > OUTER_UNITS:
            weight = np.bincount(units, leverages(self.rows, self.solution)).astype(float)
            outer, count = equal_leverage_groups(weight, OUTER_GROUPS), OUTER_GROUPS
        starts = self._engine.fit.center + sum_by(outer, self._shifts, count)

        def without(unit: int) -> tuple[Array, bool]:
            rows = self._rows_at(starts[unit], np.flatnonzero(outer[units] != unit))
            # The shifts of several units add up only nearly, and least squares does the rest.
            rows, solution = (rows, solve(rows)) if several else _landing_on(rows, starts[unit])
            fit = self._run(procedure, rows, solution, outer != unit)
            return fit.params, fit.converged

        def work(span: slice) -> list[tuple[Array, bool]]:
            return [without(unit) for unit in range(span.start, span.stop)]

        params, converged = zip(*refit(work, tasks(count, 1), count), strict=True)
        return np.array(params), np.array(converged), outer[units]


class _OfFunction(Procedure):
    """The pseudo-values of a function, whose deleted arguments are each moved a little further."""

    @classmethod
    def like(cls, procedure: Procedure, moves: Array) -> "_OfFunction":
        function: Callable[[Array], Array] | None = procedure.function
        assert function is not None
        # The first row of arguments is the estimate itself.
        further = np.vstack([np.zeros(moves.shape[1]), moves])
        return cls(procedure.location, 0, lambda arguments: function(arguments + further))

    def pseudovalues(self, rows: Rows, solution: Solution, moved: Array) -> Array:
        return self._of_function(rows, solution, moved)


def _landing_on(rows: Rows, params: Array) -> tuple[Rows, Solution]:
    """The rows with the same residuals about `params`, and their solution."""
    rows = replace(rows, y=rows.y + rows.x @ (params - solve(rows).params))
    return rows, solve(rows)
