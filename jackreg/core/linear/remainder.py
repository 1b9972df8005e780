"""The rows that a deletion leaves, refitted on their own scale.

An update of the full fit judges them on the scale of all rows, where an extreme row can make what
they know look like nothing. A literal refit has no such fault.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jackreg.core.arrays import Array, squares
from jackreg.core.linear.least_squares import Solution, ZeroDesignError, solve
from jackreg.core.rows import Source


class Remainder(NamedTuple):
    """A refit of some rows, in the coordinates of the full fit.

    Attributes
    ----------
    fit : the refit, or None if every column is zero on these rows
    step : the move from the full estimate to the refit's
    embedding : full rank x the refit's rank; takes a move in its coordinates to the full fit's
    lost : orthonormal directions about which these rows say nothing
    null : as many combinations of the columns that are zero on these rows
    """

    fit: Solution | None
    step: Array
    embedding: Array
    lost: Array
    null: Array

    @property
    def volume(self) -> float:
        """The share of |X'X| that these rows keep."""
        return 0.0 if len(self.lost) else math.exp(-2 * np.linalg.slogdet(self.embedding)[1])


def refit_remainder(rows: Source, full: Solution) -> Remainder:
    """Refit `rows`, which are some of those behind `full`, each counted any number of times."""
    try:
        fit = solve(rows)
    except ZeroDesignError:
        step, nothing = -full.factor @ full.params, np.zeros((full.rank, 0))
        return Remainder(None, step, nothing, np.eye(full.rank), full.basis.T)
    null = _new_null_vectors(fit, full)
    step = full.factor @ (fit.params - full.params)
    return Remainder(fit, step, full.factor @ fit.basis, directions_of(null, full), null)


def directions_of(null: Array, full: Solution) -> Array:
    """Orthonormal rows, in coordinates, that span these moves of the coefficients."""
    images = null @ full.factor.T
    order = np.argsort(-squares(images))
    return np.asarray(np.linalg.qr(images[order].T)[0].T)


def _new_null_vectors(fit: Solution, full: Solution) -> Array:
    """The null vectors that the full design lacks, in echelon form and with exact zeros."""
    refitted, count = fit.estimable, full.rank - fit.rank
    if count <= 0:
        return refitted.aliased[:0]
    vectors = refitted.aliased
    if len(full.estimable.aliased):
        shared = np.linalg.qr((full.estimable.aliased / full.estimable.scale * refitted.scale).T)[0]
        vectors = np.linalg.svd(vectors - vectors @ shared @ shared.T)[2][:count]
    leading = linalg.qr(vectors, mode="r", pivoting=True)[1][:count]
    echelon = np.linalg.solve(vectors[:, leading], vectors)
    echelon[np.abs(echelon) <= refitted.tolerance] = 0
    return np.asarray(echelon / refitted.scale)
