"""One of the regressions of two-stage least squares, with or without absorbed effects."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from jackreg.core.absorbed.effects import Effects
from jackreg.core.absorbed.units import AbsorbedRows
from jackreg.core.absorbed.within_fit import partial_out, refit_without, solve_within
from jackreg.core.arrays import Array, Ints
from jackreg.core.linear.least_squares import Solution, orthonormal, solve
from jackreg.core.linear.remainder import Remainder, refit_remainder
from jackreg.core.refits.coordinates import without_roundoff
from jackreg.core.rows import Rows


class Projected(NamedTuple):
    """The orthonormal design of a regression, and its weighted residuals."""

    q: Array
    resid: Array


class Regression:
    """Least squares on some rows. A result that was saved has `solved` it, and keeps its basis.

    Attributes
    ----------
    absorbed : the rows without the effects, if there are any effects
    """

    def __init__(self, rows: Rows, effects: Effects | None, solved: Solution | None = None) -> None:
        self.rows, self.effects = rows, effects
        self.absorbed: AbsorbedRows | None = None
        if effects is None:
            self.solution = solved or solve(rows)
            return
        within = partial_out(rows, effects)
        solution = solve_within(within, effects)
        self.solution = solved or solution
        self.absorbed = AbsorbedRows(rows, effects, within.rows, self.solution)

    def on(self, x: Array, y: Array, solved: Solution | None = None) -> "Regression":
        """Another regression with the same weights and effects."""
        return Regression(Rows(x, y, self.rows.root_weights), self.effects, solved)

    @cached_property
    def projected(self) -> Projected:
        if self.absorbed is None:
            return Projected(*orthonormal(self.rows, self.solution))
        return Projected(self.absorbed.q, self.absorbed.resid)

    def without(self, deleted: Ints) -> tuple[Remainder, Projected]:
        """Fit again, literally, without some rows. If no column is left, Q is one of zeros."""
        if self.effects is None:
            x, y = self.rows.weighted(np.delete(np.arange(len(self.rows)), deleted))
            others = Rows(without_roundoff(x, self.solution), y)
            remainder = refit_remainder(others, self.solution)
        else:
            remainder, others = refit_without(self.rows, self.effects, deleted, self.solution)
        if remainder.fit is None:
            return remainder, Projected(np.zeros((len(others), 1)), others.y)
        return remainder, Projected(*orthonormal(others, remainder.fit))
