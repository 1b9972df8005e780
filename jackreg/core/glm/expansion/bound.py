"""Bounds on what the rows' polynomials leave out of the score, for a step in any direction."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import linalg as sparse_linalg

from jackreg.core.arrays import BLOCK_ROWS, Array, Mask, spans
from jackreg.core.glm.expansion.deleted_rows import lengths_of
from jackreg.core.glm.expansion.neighbourhood import Series

#: A deletion is accepted if its error is bounded by this share of its length.
TOLERANCE = 1e-6
#: Steps go on until what further ones could add is below this share of the tolerance.
UNSETTLED = 0.1
#: The Hessian may drift by this share of the least curvature that the deletion leaves.
MOST_DRIFT = 0.5
#: Lanczos' iteration finds an eigenvalue to this share, which is then added to it.
_EIGENVALUE_ERROR = 0.05


def largest_eigenvalue(matrix: Array) -> float:
    return float(np.linalg.eigvalsh(matrix)[-1]) if np.isfinite(matrix).all() else np.inf


class Bound(NamedTuple):
    """What the polynomials of some rows leave out, for steps no longer than `radius`.

    Attributes
    ----------
    tail : where it is known, the sum of z z' times each row's `Series.tail`
    largest_tail, misfit, curvature_slope : the largest eigenvalues of that sum, and of its like for
        the others
    sharp_tail : where it is known, a bound on the remainder over length^(degree + 1)
    """

    degree: int
    radius: float
    tail: Array | None
    largest_tail: float
    misfit: float
    curvature_slope: float
    sharp_tail: float = np.inf

    @classmethod
    def of(cls, degree: int, radius: float, sums: Array) -> "Bound":
        """From the three sums, for the tail, the misfit and the slope of the curvature."""
        return cls(degree, radius, sums[0], *map(largest_eigenvalue, sums))

    @classmethod
    def of_traces(cls, radius: float, series: Series, lengths: Array) -> "Bound":
        """A bound for all the rows that takes no pass over z, and is up to p times as large."""
        squares = lengths**2
        tail, misfit, curvature_slope = (float(each @ squares) for each in series.figures)
        return cls(series.degree, radius, None, tail, misfit, curvature_slope)

    @classmethod
    def of_no_rows(cls) -> "Bound":
        return cls(1, np.inf, None, 0, 0, 0)

    def remainder(self, steps: Array, lengths: Array) -> Array:
        """A bound on the error of the score after each step, by Cauchy and Schwarz's inequality."""
        tail = min(self.largest_tail, self.sharp_tail) * lengths
        if self.tail is not None:
            along = np.abs(np.einsum("ij,ij->j", self.tail @ steps, steps))
            tail = np.minimum(tail, np.sqrt(self.largest_tail * along))
        bound = tail * lengths**self.degree + self.misfit * lengths
        return np.where(lengths <= self.radius, bound, np.inf)

    def drift(self, lengths: Array) -> Array:
        """A bound on the change in these rows' Hessian along steps of these lengths."""
        return self.curvature_slope * lengths + self.misfit

    def allows(self, steps: Array, leverage: Array) -> Mask:
        """Whether deletions near to these can be accepted."""
        lengths = lengths_of(steps)
        drift, left = self.drift(lengths), 1 - leverage
        allowed = (1 - UNSETTLED) * TOLERANCE * lengths * (left - drift)
        return (self.remainder(steps, lengths) <= allowed) & (drift <= MOST_DRIFT * left)


def fourth_moment(z: Array, weights: Array) -> float:
    """A bound on the sum of weights * (u'z)^4 over the columns z, for every unit vector u.

    By Hoelder's inequality it is a `Bound.sharp_tail` for the second degree. The plain bound lets a
    step point along every row at once, which in p dimensions overstates by up to p. This one
    splits u u' into I / p and a part of trace zero, and bounds the sum for each part.
    """
    rank = len(z)
    identity = np.eye(rank)

    def without_trace(matrix: Array) -> Array:
        return np.asarray(matrix - identity * (np.trace(matrix) / rank))

    def apply(entries: Array) -> Array:
        matrix, total = without_trace(entries.reshape(rank, rank)), np.zeros((rank, rank))
        for rows in spans(len(weights), BLOCK_ROWS):
            forms = np.einsum("ij,ij->j", matrix @ z[:, rows], z[:, rows])
            total += (z[:, rows] * (weights[rows] * forms)) @ z[:, rows].T
        return without_trace(total).ravel()

    operator = sparse_linalg.LinearOperator((rank**2, rank**2), apply, dtype=float)
    start = np.random.default_rng(0).normal(size=rank**2)
    # ARPACK's test of convergence is not relative for tiny eigenvalues.
    if not (of_lengths := float(weights @ lengths_of(z) ** 4)) > 0:
        return np.inf
    try:
        (share,), _ = sparse_linalg.eigsh(operator / of_lengths, 1, v0=start, tol=_EIGENVALUE_ERROR)
    except sparse_linalg.ArpackError:
        return np.inf
    return float(of_lengths * (1 / rank + np.sqrt(share * (1 + _EIGENVALUE_ERROR))) ** 2)
