"""Orthonormal coordinates in which an iterative refit sees its own rows on their own scale."""

from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import BLOCK_ROWS, Array, spans, squares, weighted_gram
from jackreg.core.linear.high_leverage import HEAVY, absent_columns
from jackreg.core.linear.least_squares import Solution, ZeroDesignError, solve
from jackreg.core.linear.remainder import refit_remainder
from jackreg.core.rows import Rows

#: Normal equations are used up to this condition number, at which they keep ten digits.
NORMAL_EQUATIONS = 1e6


class Coordinates(NamedTuple):
    """Some rows of a design, and the way back to the coordinates of all its rows.

    Attributes
    ----------
    q : rows x own rank
    embedding : full rank x own rank; takes a step on `q` to the full design's coordinates
    lost, null : what these rows cannot estimate, as in `Remainder`
    """

    q: Array
    embedding: Array
    lost: Array
    null: Array

    @classmethod
    def of_all(cls, x: Array, design: Solution) -> "Coordinates":
        """Those of `design`, which factorises all of `x`."""
        q = design.project(x, np.zeros(len(x)))[0].T
        return cls(q, np.eye(design.rank), np.zeros((0, design.rank)), np.zeros((0, x.shape[1])))

    @classmethod
    def of_weighted(cls, x: Array, design: Solution, weights: Array) -> "Coordinates":
        """Those of all of `x` under `weights`, at the cost of one copy of it."""
        return cls.of_all(x, design).weighted(weights, overwrite=True)

    @classmethod
    def of_remainder(cls, x: Array, design: Solution) -> "Coordinates":
        """Those of a new factorisation of `x`, which holds some of the rows behind `design`."""
        x, zeros = without_roundoff(x, design), np.zeros(len(x))
        rest = refit_remainder(Rows(x, zeros), design)
        q = np.zeros((len(x), 0)) if rest.fit is None else rest.fit.project(x, zeros)[0].T
        return cls(q, rest.embedding, rest.lost, rest.null)

    def weighted(self, weights: Array, overwrite: bool = False) -> "Coordinates":
        """The same rows, made orthonormal under `weights` unless those lose rank."""
        q, rank = self.q, self.q.shape[1]
        if not rank:
            return self
        values, vectors = np.linalg.eigh(weighted_gram(q, weights))
        if values[0] * NORMAL_EQUATIONS > values[-1]:
            basis = vectors / np.sqrt(values)
            q = rotate_in_place(q, basis) if overwrite else (basis.T @ q.T).T
            return self._replace(q=q, embedding=self.embedding @ basis)
        zeros = np.zeros(len(q))
        try:
            fit = solve(Rows(q, zeros, np.sqrt(weights)))
        except ZeroDesignError:
            return self
        if fit.rank < rank:
            return self
        return self._replace(q=fit.project(q, zeros)[0].T, embedding=self.embedding @ fit.basis)


def rotate_in_place(q: Array, basis: Array) -> Array:
    """q @ basis for a square `basis`, written over `q`, since new memory is slow to fill."""
    for rows in spans(len(q), BLOCK_ROWS):
        q[rows] = (basis.T @ q[rows].T).T if q.flags.f_contiguous else q[rows] @ basis
    return q


def without_roundoff(x: Array, design: Solution) -> Array:
    """Some rows of `design`, with zeros for a column of which they hold only rounding error."""
    return np.asarray(x * ~absent_columns(design, squares(x.T)))


def holds_every_direction(q: Array, weights: Array | None = None) -> bool:
    """Whether these rows of an orthonormal design keep enough of it to go on using its scale.

    With `weights`, it is under those that the design is orthonormal.
    """
    held = q.T @ q if weights is None else weighted_gram(q, weights)
    return bool(np.linalg.eigvalsh(held).min(initial=1) > 1 - HEAVY)
