"""Least squares on what the effects leave of the regressors and the response."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jackreg.core.absorbed.effects import Effects
from jackreg.core.arrays import EPS, Array, Ints, squares
from jackreg.core.linear.least_squares import Solution, solve
from jackreg.core.linear.remainder import Remainder, refit_remainder
from jackreg.core.rows import Rows

#: What the effects leave is rounding error below this share of the length that it had before.
_ABSORBED = 512 * EPS
#: Residuals below this share of the response's length are rounding error.
_EXACT = 16 * EPS


class Within(NamedTuple):
    """Rows with the effects taken out, and the lengths of x's columns and of y before that."""

    rows: Rows
    x_lengths: Array
    y_length: float


def partial_out(rows: Rows, effects: Effects) -> Within:
    """Take the effects out. A column that they explain becomes exactly zero."""
    columns = np.empty((len(rows), rows.x.shape[1] + 1))
    columns[:, :-1], columns[:, -1] = rows.x, rows.y
    if rows.root_weights is not None:
        columns *= rows.root_weights[:, None]
    left, lengths = effects.within(columns), np.sqrt(squares(columns.T))
    left[:, np.sqrt(squares(left.T)) <= _ABSORBED * lengths] = 0
    return Within(Rows(left[:, :-1], left[:, -1]), lengths[:-1], float(lengths[-1]))


def _make_dependent(within: Within, fit: Solution) -> bool:
    """Make exact each combination of the columns that the effects explain. Was there any?

    Its rounding error is that of the columns as they were given. Beside what is left of them, that
    can be large enough to pass for a regressor.
    """
    x, present = within.rows.x, np.flatnonzero(fit.lengths)
    lengths = within.x_lengths[present]
    scaled = fit.factor[:, present] / lengths
    upper, order = linalg.qr(scaled, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(upper.diagonal()) > _ABSORBED)
    if rank == len(present):
        return False
    kept, dependent = order[:rank], order[rank:]
    multiples = linalg.solve_triangular(upper[:rank, :rank], upper[:rank, rank:])
    own_part = 1 / np.sqrt(squares(np.linalg.inv(upper[:rank, :rank])))
    multiples[np.abs(multiples) * own_part[:, None] <= _ABSORBED] = 0
    multiples *= lengths[dependent] / lengths[kept, None]
    x[:, present[dependent]] = x[:, present[kept]] @ multiples
    return True


def solve_within(within: Within, effects: Effects) -> Solution:
    """The slopes of the regression with all the dummies."""
    fit = solve(within.rows)
    if _make_dependent(within, fit):
        fit = solve(within.rows)
    size = within.y_length + float(np.abs(fit.params) @ within.x_lengths)
    return replace(fit, absorbed=effects.rank, ssr=fit.ssr * (fit.ssr**0.5 > _EXACT * size))


def refit_without(
    rows: Rows, effects: Effects, deleted: Ints, full: Solution
) -> tuple[Remainder, Rows]:
    """Estimate the slopes and the effects again without some rows. Also gives what was fitted."""
    kept = np.delete(np.arange(len(rows)), deleted)
    others = effects.on_rows(kept)
    within = partial_out(Rows(rows.x[kept], rows.y[kept], others.root_weights), others)
    remainder = refit_remainder(within.rows, full)
    if remainder.fit is not None and _make_dependent(within, remainder.fit):
        remainder = refit_remainder(within.rows, full)
    return remainder, within.rows
