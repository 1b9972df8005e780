"""Estimated weighted least squares on replicated cells, and its deletions (Kleijnen et al.)."""

from dataclasses import dataclass

import numpy as np

from jackreg.core.arrays import EPS, WORKSPACE, Array, Ints, spans, squares
from jackreg.core.least_squares import Solution, orthonormal, solve
from jackreg.core.rows import Rows


def _variance(total: Array, mean: Array, count: Array | int) -> Array:
    """A sum of squares as a variance, which is zero if it is rounding error alone."""
    variance = total / (count - 1)
    return np.where(variance > (2 * EPS * mean) ** 2, variance, 0)


@dataclass(frozen=True)
class Cells:
    """Responses `y` in the cells `codes`, with each cell's moments."""

    y: Array
    codes: Ints
    counts: Array
    means: Array
    deviations: Array
    variances: Array

    @classmethod
    def of(cls, y: Array, codes: Ints) -> "Cells":
        counts = np.bincount(codes).astype(float)
        rough = np.bincount(codes, y) / counts
        deviations = y - rough[codes]
        error = np.bincount(codes, deviations) / counts
        deviations -= error[codes]
        variances = _variance(np.bincount(codes, deviations**2), rough, counts)
        return cls(y, codes, counts, rough + error, deviations, variances)

    def without_each(self) -> tuple[Array, Array]:
        """For each response: how its cell's mean moves without it, and the cell's new weight."""
        left = (self.counts - 1)[self.codes]
        whole = (self.variances * (self.counts - 1))[self.codes]
        variances = (whole - self.deviations**2 * (left + 1) / left) / (left - 1)
        for i in np.flatnonzero(variances * left < 1e-3 * whole):
            # The update cancels when one response holds nearly all the spread.
            others = self.y[(self.codes == self.codes[i]) & (np.arange(len(self.y)) != i)]
            variances[i] = Cells.of(others, np.zeros(len(others), int)).variances[0]
        with np.errstate(divide="ignore"):
            return -self.deviations / left, left / variances

    def without_half(self, deleted: Ints) -> tuple[Array, Array]:
        """For each cell: the same, without the `deleted` responses."""
        rest = Cells.of(np.delete(self.y, deleted), np.delete(self.codes, deleted))
        moves = np.bincount(rest.codes, np.delete(self.deviations, deleted)) / rest.counts
        with np.errstate(divide="ignore"):
            return moves, rest.counts / rest.variances


class Ewls:
    """The fit of the cell means with the weights m / s^2. Steps are in its coordinates."""

    def __init__(self, x: Array, cells: Cells) -> None:
        self.weights = cells.counts / cells.variances
        rows = Rows(x, cells.means, np.sqrt(self.weights))
        self.solution: Solution = solve(rows)
        self._q, self._resid = orthonormal(rows, self.solution)

    def steps_by_replication(self, moves: Array, weights: Array) -> Array:
        """Refit for each row of the deletions x cells tables of moved means and new weights."""
        q, rank = self._q, self._q.shape[1]
        ratios = weights / self.weights
        resid = self._resid + moves * np.sqrt(self.weights)
        grams = np.zeros((len(ratios), rank * rank))
        for span in spans(len(q), WORKSPACE // rank**2):
            grams += ratios[:, span] @ (q[span, :, None] * q[span, None, :]).reshape(-1, rank**2)
        grams = grams.reshape(-1, rank, rank)
        # Where a weight jumps, the normal equations would lose digits.
        stiff = np.flatnonzero(ratios.max(axis=1) > 1e4 * ratios.min(axis=1))
        grams[stiff] = np.eye(rank)
        steps = np.linalg.solve(grams, ((ratios * resid) @ q)[:, :, None])[:, :, 0]
        for j in stiff:
            order = np.argsort(-ratios[j])
            root = np.sqrt(ratios[j, order])
            turn, upper = np.linalg.qr(q[order] * root[:, None])
            steps[j] = np.linalg.solve(upper, (resid[j, order] * root) @ turn)
        return steps

    def steps_by_response(self, codes: Ints, moves: Array, weights: Array) -> Array:
        """Refit without each single response, which changes one cell: a rank-one update."""
        q, resid, before = self._q[codes], self._resid[codes], self.weights[codes]
        ratios = weights / before
        pull = ratios * (resid + moves * np.sqrt(before)) - resid
        return np.asarray(q * (pull / (1 + (ratios - 1) * squares(q)))[:, None])
