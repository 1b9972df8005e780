"""Least squares on what the effects leave of the regressors and the response."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jackreg.core.absorbed.effects import Effects
from jackreg.core.arrays import EPS, Array, Ints, Mask, squares
from jackreg.core.linear import precision
from jackreg.core.linear.least_squares import Solution, solve
from jackreg.core.linear.remainder import Remainder, refit_remainder
from jackreg.core.rows import Rows

#: Residuals below this share of the response's length are rounding error.
_EXACT = 16 * EPS
#: A look at about this many rows shows whether a column repeats its values.
_GLANCE = 256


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
    left[:, np.sqrt(squares(left.T)) <= precision.DOUBLE * lengths] = 0
    x, given = left[:, :-1], columns[:, :-1]
    _clear_rounding(x, given)
    shares = precision.tolerances(rows.x) if np.isfinite(lengths).all() else None
    if shares is not None and (rounded := precision.by_rounding(x, given, shares)) is not None:
        rounded.make_exact(x)
    return Within(Rows(x, left[:, -1]), lengths[:-1], float(lengths[-1]))


def _clear_rounding(left: Array, given: Array) -> None:
    """Make exact the zeros that the effects leave, as they do of a dummy in a balanced panel.

    Beside their rounding error, the rest of a column would look extreme.
    """
    for own, sizes in zip(left.T, given.T, strict=True):
        sample = sizes[:: max(len(sizes) // _GLANCE, 1)]
        if not sample.all() or len(np.unique(sample)) < len(sample):  # Else no two cancel.
            typical = np.median(np.abs(sizes[sizes != 0])) if sizes.any() else 0
            own[np.abs(own) <= precision.DOUBLE * typical] = 0


def _make_dependent(within: Within, fit: Solution) -> bool:
    """Make exact each combination of the columns that the effects explain. Was there any?

    Its rounding error is that of the columns as they were given. Beside what is left of them, that
    can be large enough to pass for a regressor.
    """
    limits = np.where(fit.lengths > 0, precision.DOUBLE * within.x_lengths, 0)
    dependence = precision.Dependence.of(fit.factor, limits)
    if is_new := len(dependence.kept) < fit.rank:
        dependence.make_exact(within.rows.x)
    return is_new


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


def is_absorbed(columns: Array, effects: Effects) -> Mask:
    """Which of some columns the effects explain."""
    with np.errstate(invalid="ignore", over="ignore"):
        rows = Rows(columns, np.zeros(len(columns)), effects.root_weights)
        return np.asarray(~partial_out(rows, effects).rows.x.any(axis=0))


def with_references(solution: Solution, references: Ints) -> None:
    """Let some columns of zeros stand for reference levels, whose coefficients are zero."""
    if len(references):
        solution.basis[references] = solution.params[references] = 0
        solution.estimable.references = references
