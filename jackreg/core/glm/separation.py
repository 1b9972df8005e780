"""Separation: the rows that a likelihood fits perfectly as the coefficients run to infinity."""

import numpy as np
from scipy import optimize, sparse

from jackreg.core.arrays import Array, Ints, Mask, triangle
from jackreg.core.linear.least_squares import Solution, solve
from jackreg.core.linear.remainder import refit_remainder
from jackreg.core.rows import Rows

#: No entry is left above this many times its column's median size.
_LARGEST_ENTRY = 100
#: A margin below the reciprocal of this, on columns of mean square 1, does not separate.
_LONGEST_DIRECTION = 1e6
#: A margin below this share of its terms is rounding error.
_CANCELLED = 1e-10
#: The programme scores each row 1 if it is separated and 0 if not, up to the solver's tolerance.
_SEPARATED_SCORE = 0.5
#: A programme starts with so many rows, or so many a column: enough that they usually overlap.
_WORKING_ROWS, _WORKING_ROWS_PER_COLUMN = 500, 10


def _shrunk(x: Array) -> Array:
    """Shrink the extreme rows, beside which the others' margins would pass for zero.

    Separation depends on the signs of the margins alone, so a row's length does not matter.
    """
    sizes = np.abs(x)
    typical = np.array([np.median(column[column > 0]) if column.any() else 1 for column in sizes.T])
    excess = (sizes / typical).max(axis=1, keepdims=True) / _LARGEST_ENTRY
    return np.asarray(x / np.maximum(excess, 1))


def _unseen_directions(q: Array, tolerance: float) -> Array:
    rank = q.shape[1]
    _, values, right = np.linalg.svd(np.vstack([triangle(q), np.zeros((rank, rank))]))
    return np.asarray(right[values <= tolerance])


def separated_rows(x: Array, escape: Ints, design: Solution) -> Mask:
    """The largest set of rows that some direction fits perfectly, among some rows of `design`.

    `escape` is +1 or -1 for a row that is fitted ever better as eta runs that way, and else 0.
    The linear programme forgives small wrong margins, which an extreme row can exploit. So its
    answer must also hold within the directions that are exactly zero on the other rows.
    """
    separated = _by_programme(x, escape)
    while separated.any() and not separated.all():
        rest = x[~separated]
        null = refit_remainder(Rows(rest, np.zeros(len(rest))), design).null
        margins = x[separated] @ null.T
        margins[np.abs(margins) <= _CANCELLED * np.abs(x[separated]) @ np.abs(null.T)] = 0
        confirmed = _by_programme(margins, escape[separated])
        if confirmed.all():
            break
        separated[separated] = confirmed
    return separated


def _by_programme(x: Array, escape: Ints) -> Mask:
    free, separated = escape != 0, np.zeros(len(x), dtype=bool)
    if not (free.any() and x.any()):
        return separated
    x, zeros = _shrunk(x), np.zeros(len(x))
    design = solve(Rows(x, zeros))
    q = design.project(x, zeros)[0].T
    directions = _unseen_directions(q[~free], design.resolution)
    if not len(directions):
        return separated
    margins = escape[free, None] * (q[free] @ directions.T) * len(x) ** 0.5
    separated[free] = _by_working_sets(margins, design.resolution)
    return separated


def _by_working_sets(margins: Array, resolution: float) -> Mask:
    """The separated rows, from programmes on a few at a time, since one on all is quadratic.

    Rows that a part of the sample cannot separate are not separated in the whole of it, and every
    direction that moves them is ruled out. If all of a part is separated, its direction either
    separates the rest too, or shows which rows to add.
    """
    separated, rows = np.zeros(len(margins), dtype=bool), np.arange(len(margins))
    margins = np.where(np.abs(margins) < resolution, 0, margins)
    size = max(_WORKING_ROWS, _WORKING_ROWS_PER_COLUMN * margins.shape[1])
    working = np.zeros(len(rows), dtype=bool)
    while len(rows) > size:
        if not working.any():
            working[:: len(rows) // size] = True
        direction, found = _programme(margins[working])
        if found.all():
            reached = np.where(working, np.inf, margins @ direction)
            worst = np.argpartition(reached, size)[:size]
            if reached[worst].min() > _SEPARATED_SCORE:
                separated[rows] = True
                return separated
            working[worst[reached[worst] <= _SEPARATED_SCORE]] = True
            continue
        overlapping = np.flatnonzero(working)[~found]
        tolerance = resolution * len(overlapping) ** 0.5
        margins = margins @ _unseen_directions(margins[overlapping], tolerance).T
        margins[np.abs(margins) < resolution], margins[overlapping] = 0, 0
        moved = margins.any(axis=1)
        rows, margins, working = rows[moved], margins[moved], np.zeros(moved.sum(), dtype=bool)
    if len(rows):
        separated[rows] = _programme(margins)[1]
    return separated


def _programme(margins: Array) -> tuple[Array, Mask]:
    """A direction that separates the most of these rows, and those rows."""
    rows, width = margins.shape
    answer = optimize.linprog(
        np.r_[np.zeros(width), -np.ones(rows)],
        A_ub=sparse.hstack([sparse.csr_matrix(-margins), sparse.identity(rows)]),
        b_ub=np.zeros(rows),
        bounds=[(-_LONGEST_DIRECTION, _LONGEST_DIRECTION)] * width + [(0, 1)] * rows,
    )
    if not answer.success:
        return np.zeros(width), np.zeros(rows, dtype=bool)
    return answer.x[:width], answer.x[width:] > _SEPARATED_SCORE
