"""Robust fits from Hinkley's weighted pseudo-values, and the jackknife of that whole procedure."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import TINY, Array, Ints, Mask, squares, sum_by
from jackreg.core.linear.batches import leverages
from jackreg.core.linear.influence import RowEffects
from jackreg.core.linear.least_squares import Solution, orthonormal, solve
from jackreg.core.linear.units import RowUnits, equal_leverage_groups
from jackreg.core.refits.loop import refit, tasks
from jackreg.core.robust.robust_means import Location
from jackreg.core.rows import Rows

#: Above this many units, the outer jackknife deletes OUTER_GROUPS groups of them.
OUTER_UNITS, OUTER_GROUPS = 400, 50
#: The iteration has converged when no coefficient moves by this share of its standard error.
_CONVERGED = 1e-9
#: It has diverged once a coefficient is this many standard errors from least squares.
_DIVERGED = 1e12


class RobustFit(NamedTuple):
    """The estimate, the pseudo-values and discrepancies behind it, and how iteration went."""

    params: Array
    pseudovalues: Array
    discrepancy: Array
    converged: bool
    iterations: int


def unit_scores(q: Array, resid: Array, codes: Ints | None) -> Array:
    """Q_g'R_g for each unit."""
    scores = q * resid[:, None]
    return scores if codes is None else sum_by(codes, scores, int(codes.max()) + 1)


@dataclass(frozen=True)
class Procedure:
    """A location estimator applied to pseudo-values: of the coefficients, or of `function`.

    `function` maps rows of coefficients to rows of values.
    """

    location: Location
    max_iter: int = 0
    function: Callable[[Array], Array] | None = None

    def run(self, rows: Rows, solution: Solution) -> RobustFit:
        q, resid = orthonormal(rows, solution)
        basis, error = solution.basis, solution.sigma * np.sqrt(squares(solution.basis))
        moved, converged, iteration = np.zeros(len(basis)), True, 0
        for iteration in range(1, max(self.max_iter, 1) + 1):
            current = resid - q @ (solution.factor @ moved) if iteration > 1 else resid
            scores = unit_scores(q, current, rows.codes)
            offsets, discrepancy = (len(scores) * basis @ scores.T).T, len(scores) * squares(scores)
            start, move = solution.params + moved, self.location.center(offsets, discrepancy)
            converged = not self.max_iter or bool(np.all(np.abs(move) <= _CONVERGED * error))
            if converged or not np.all(np.abs(moved) < _DIVERGED * error + TINY):
                break
            moved = moved + move
        if self.function is None:
            start = np.where(solution.estimable.is_aliased(), np.nan, start)
            return RobustFit(start + move, start + offsets, discrepancy, converged, iteration)
        values = self._of_function(rows, solution, start - solution.params)
        return RobustFit(
            self.location.center(values, discrepancy), values, discrepancy, converged, iteration
        )

    def _of_function(self, rows: Rows, solution: Solution, moved: Array) -> Array:
        assert self.function is not None
        n, units = len(rows), RowUnits(rows, solution)
        effects = RowEffects.of(rows, solution, units.heavy, units.estimable)
        # About a robust estimate, each residual differs by the move in its fitted value.
        resid = effects.resid - effects.q @ (solution.factor @ moved)
        start, one_minus_w = solution.params + moved, effects.one_minus_w
        shifts = replace(
            effects, resid_deleted=resid / np.where(one_minus_w > 0, one_minus_w, np.nan)
        ).shifts()
        values = self.function(np.vstack([start, start + shifts]))
        return np.asarray(values[0] + n * one_minus_w[:, None] * (values[0] - values[1:]))

    def outer(self, rows: Rows, solution: Solution) -> tuple[Array, Mask, Ints]:
        """Rerun everything without each unit, or each group of units.

        Returns the estimates, whether each converged, and the outer unit of each row.
        """
        units = np.arange(len(rows)) if rows.codes is None else rows.codes
        outer = units
        if units.max() >= OUTER_UNITS:
            weight = np.bincount(units, leverages(rows, solution)).astype(float)
            outer = equal_leverage_groups(weight, OUTER_GROUPS)[units]
        count = int(outer.max()) + 1

        def without(unit: int) -> tuple[Array, bool]:
            kept = np.flatnonzero(outer != unit)
            codes = None if rows.codes is None else np.unique(units[kept], return_inverse=True)[1]
            part = Rows(*rows.weighted(kept), codes=codes)
            fit = self.run(part, solve(part))
            return fit.params, fit.converged

        def work(span: slice) -> list[tuple[Array, bool]]:
            return [without(unit) for unit in range(span.start, span.stop)]

        params, converged = zip(*refit(work, tasks(count, 1), count), strict=True)
        return np.array(params), np.array(converged), outer
