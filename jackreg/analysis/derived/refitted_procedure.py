"""Hinkley's robust procedure for a fit whose deletions are refits.

A unit's weighted pseudo-value is that of the working design, plus a small *excess* that its true
deletion adds. The outer jackknife cannot afford to delete every pair of units. So it forms the
working design again at each deleted estimate, and keeps the excess of the remaining units.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jackreg.analysis.engine import Engine
from jackreg.analysis.fit import Fit
from jackreg.analysis.lost_rank import cause_of
from jackreg.core.arrays import Array, Ints, Mask, sum_by
from jackreg.core.linear.batches import leverages
from jackreg.core.linear.least_squares import Solution, orthonormal, solve
from jackreg.core.linear.units import equal_leverage_groups
from jackreg.core.refits.loop import refit, tasks
from jackreg.core.robust.procedure import (
    OUTER_GROUPS,
    OUTER_UNITS,
    Procedure,
    RobustFit,
    unit_scores,
)
from jackreg.core.robust.robust_means import Location
from jackreg.core.rows import Rows
from jackreg.errors import JackknifeError
from jackreg.inputs.labels import UnitLabels
from jackreg.inputs.options import Method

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
