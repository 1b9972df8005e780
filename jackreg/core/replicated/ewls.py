"""Estimated weighted least squares on replicated cells, and its deletions (Kleijnen et al.)."""

import numpy as np

from jackreg.core.arrays import EPS, WORKSPACE, Array, Ints, spans, squares
from jackreg.core.linear.least_squares import Solution, orthonormal, solve
from jackreg.core.rows import Rows

#: A chain of arithmetic can leave a relative error of this size in a response.
_ACCUMULATED_ROUNDING = 1024 * EPS
#: A spread of that size is still taken as real, unless it is below this share of another cell's.
_NEGLIGIBLE_SPREAD = 1e-6
#: A spread below this share of the mean is what rounding leaves of equal responses.
_ROUNDING = 2 * EPS
#: A deleted variance below this share of the whole has lost three digits to the update.
_CANCELLED = 1e-3
#: Weights that change by factors this far apart would cost the normal equations four digits.
_STIFF = 1e4


def _variance(total: Array, mean: Array, count: Array | int) -> Array:
    """A sum of squares as a variance, which is zero if it is rounding error alone."""
    variance = total / (count - 1)
    return np.where(variance > (_ROUNDING * mean) ** 2, variance, 0)


class Cells:
    """Each cell's moments, from a cells x replications table or from responses with `codes`."""

    def __init__(self, y: Array, codes: Ints | None = None) -> None:
        self.y, self.codes = y, codes
        counts = np.full(len(y), y.shape[1]) if codes is None else np.bincount(codes)
        self.counts = counts.astype(float)
        rough = self._total(y) / self.counts
        self.deviations = y - self._per_response(rough)
        error = self._total(self.deviations) / self.counts
        self.deviations -= self._per_response(error)
        self.means = rough + error
        total = squares(self.deviations) if codes is None else self._total(self.deviations**2)
        self.variances = _variance(total, rough, self.counts)

    def _total(self, values: Array) -> Array:
        return np.asarray(
            values.sum(axis=1) if self.codes is None else np.bincount(self.codes, values)
        )

    def _per_response(self, values: Array) -> Array:
        return values[:, None] if self.codes is None else values[self.codes]

    def rounding_variances(self) -> Array:
        """For each cell, the variance up to which its responses are constant but for rounding.

        Responses near zero are left over from larger numbers, such as the other cells' spread.
        """
        typical = np.sort(self.variances)[len(self.variances) // 2]
        rounding = _ACCUMULATED_ROUNDING**2 * np.maximum(self.means**2, typical)
        return np.asarray(np.minimum(rounding, _NEGLIGIBLE_SPREAD**2 * self.variances.max()))

    def cell_of(self, places: Ints) -> Ints:
        """The cells of some responses, given by their flat positions."""
        return places // self.y.shape[1] if self.codes is None else self.codes[places]

    def without_each(self) -> tuple[Array, Array]:
        """For each response: how its cell's mean moves without it, and the cell's new weight."""
        m = self._per_response(self.counts)
        whole = self._per_response(self.variances) * (m - 1) / (m - 2)
        variances = np.square(self.deviations)
        variances *= -m / ((m - 1) * (m - 2))
        variances += whole
        places = np.flatnonzero(variances < _CANCELLED * whole)
        for place, cell in zip(places, self.cell_of(places), strict=True):
            # The update cancels when one response holds nearly all the spread.
            others = self.cell_of(np.arange(self.y.size)) == cell
            others[place] = False
            variances.flat[place] = Cells(self.y.ravel()[others][None]).variances[0]
        with np.errstate(divide="ignore"):
            return self.deviations / (1 - m), np.divide(m - 1, variances, out=variances)

    def without_columns(self, columns: slice) -> tuple[Array, Array]:
        """For each cell of a table: the same, without some replications."""
        rest = Cells(np.delete(self.y, columns, axis=1))
        moves = np.delete(self.deviations, columns, axis=1).mean(axis=1)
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
        """Refit for each column of the tables of moved means and new weights, overwriting them."""
        q, rank = self._q, self._q.shape[1]
        ratios, resid = weights.T, moves.T
        ratios /= self.weights
        resid *= np.sqrt(self.weights)
        resid += self._resid
        grams = np.zeros((len(ratios), rank * rank))
        for span in spans(len(q), WORKSPACE // rank**2):
            grams += ratios[:, span] @ (q[span, :, None] * q[span, None, :]).reshape(-1, rank**2)
        grams = grams.reshape(-1, rank, rank)
        # Where a weight jumps, the normal equations would lose digits.
        stiff = np.flatnonzero(ratios.max(axis=1) > _STIFF * ratios.min(axis=1))
        grams[stiff] = np.eye(rank)
        steps = np.linalg.solve(grams, ((ratios * resid) @ q)[:, :, None])[:, :, 0]
        for j in stiff:
            order = np.argsort(-ratios[j])
            root = np.sqrt(ratios[j, order])
            rotation, upper = np.linalg.qr(q[order] * root[:, None])
            steps[j] = np.linalg.solve(upper, (resid[j, order] * root) @ rotation)
        return steps

    def steps_by_response(self, codes: Ints, moves: Array, weights: Array) -> Array:
        """Refit without each single response, which changes one cell: a rank-one update."""
        q, resid, before = self._q[codes], self._resid[codes], self.weights[codes]
        ratios = weights / before
        score_change = ratios * (resid + moves * np.sqrt(before)) - resid
        return np.asarray(q * (score_change / (1 + (ratios - 1) * squares(q)))[:, None])
