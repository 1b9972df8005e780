"""Rank at the precision that the data had.

A column that was computed from others in float32 differs from their combination by rounding. In
float64 that difference would pass for a regressor, and get an enormous coefficient.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jackreg.core.arrays import EPS, Array, Ints, Mask, squares, triangle

#: What is left of a column is rounding error below this share of its length, in each precision.
DOUBLE, SINGLE = 512 * EPS, 4 * float(np.finfo(np.float32).eps)
#: float32 holds every whole number up to this exactly.
_LARGEST_EXACT = 2**24
#: A look at about this many rows rules out nearly all data that were never float32.
_GLANCE = 64


def _fits_single(x: Array) -> Mask:
    with np.errstate(over="ignore"):
        return np.asarray((x.astype(np.float32) == x).all(axis=0))


def _is_rounded(x: Array) -> Mask:
    """Whole numbers and halves fit in float32 too, but without rounding."""
    with np.errstate(invalid="ignore"):
        return np.asarray(((x % 0.25 != 0) | (np.abs(x) > _LARGEST_EXACT)).any(axis=0))


def tolerances(x: Array) -> Array | None:
    """SINGLE for a column that float32 has rounded, DOUBLE for one that it holds exactly, and else
    NaN. None if no column has been rounded."""
    glance = x[:: max(len(x) // _GLANCE, 1)]
    single = _fits_single(glance)
    if not _is_rounded(glance[:, single]).any():
        return None
    single[single] = _fits_single(x[:, single])
    found = np.full(x.shape[1], np.nan)
    found[single] = np.where(_is_rounded(x[:, single]), SINGLE, DOUBLE)
    return found if (found == SINGLE).any() else None


class Dependence(NamedTuple):
    """x[:, dependent] is x[:, kept] @ multiples, but for rounding."""

    kept: Ints
    dependent: Ints
    multiples: Array

    @classmethod
    def of(cls, factor: Array, limits: Array) -> "Dependence":
        """`factor` has the cross-products of x. A column is dependent if the others leave less of
        it than its limit, and takes no part if that is NaN or zero."""
        columns = np.flatnonzero(limits > 0)
        upper, order = linalg.qr(factor[:, columns] / limits[columns], mode="r", pivoting=True)
        rank = np.count_nonzero(np.abs(upper.diagonal()) > 1)
        kept, dependent = columns[order[:rank]], columns[order[rank:]]
        if not (rank and len(dependent)):
            return cls(kept, dependent, np.zeros((rank, len(dependent))))
        multiples = linalg.solve_triangular(upper[:rank, :rank], upper[:rank, rank:])
        own_part = 1 / np.sqrt(squares(np.linalg.inv(upper[:rank, :rank])))
        multiples[np.abs(multiples) * own_part[:, None] <= 1] = 0
        return cls(kept, dependent, multiples * limits[dependent] / limits[kept, None])

    @property
    def involved(self) -> Ints:
        return np.sort(np.concatenate([self.kept[self.multiples.any(axis=1)], self.dependent]))

    def make_exact(self, x: Array) -> None:
        """Terms that cancel leave an exact zero, or the other rows would look extreme."""
        kept = x[:, self.kept]
        values, terms = kept @ self.multiples, np.abs(kept) @ np.abs(self.multiples)
        x[:, self.dependent] = np.where(np.abs(values) <= DOUBLE * terms, 0, values)


def by_rounding(x: Array, given: Array, shares: Array) -> Dependence | None:
    """The rounded columns of x that others explain. x is `given`, or what effects leave of it."""
    used = np.flatnonzero(shares > 0)
    factor = np.zeros((min(len(x), len(used)), x.shape[1]))
    factor[:, used] = triangle(x[:, used])
    kept, dependent, multiples = Dependence.of(factor, shares * np.sqrt(squares(given.T)))
    # An extreme row makes columns look parallel, so the ordinary rows must bear it out.
    gaps, sizes = np.abs(x[:, dependent] - x[:, kept] @ multiples), np.abs(given[:, dependent])
    holds = [
        shares[j] == SINGLE and np.median(gap[size > 0]) <= SINGLE * np.median(size[size > 0])
        for j, gap, size in zip(dependent, gaps.T, sizes.T, strict=True)
    ]
    return Dependence(kept, dependent[holds], multiples[:, holds]) if any(holds) else None


def rounded_dependence(x: Array) -> Dependence | None:
    """Of a design without effects. A sample of its rows nearly always shows that there is none."""
    if (shares := tolerances(x)) is None:
        return None
    sample = x[:: max(len(x) // (_GLANCE + 4 * x.shape[1]), 1)]
    for rows in (sample, x):
        if not np.isfinite(rows).all() or (found := by_rounding(rows, rows, shares)) is None:
            return None
    return found


def hidden_dependence(
    x: Array, derived: Mask, within: Callable[[Array], Array] | None = None
) -> Dependence | None:
    """The same, if some columns are `derived` from float32 data, as log(w) is, in float64.

    `within` takes any absorbed effects out of some columns.
    """
    given = np.where(derived, x.astype(np.float32), x)
    if within is None or (shares := tolerances(given)) is None:
        return rounded_dependence(given)
    return by_rounding(within(given), given, shares)
