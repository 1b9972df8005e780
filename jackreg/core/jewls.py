"""Estimated weighted least squares on replicated cells, and its deletions (Kleijnen et al.)."""

import math
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from jackreg.core.arrays import CANCELLATION, EPS, WORKSPACE, Array, Ints, Mask, spans, squares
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


class Bulk(NamedTuple):
    """Each cell's moments without its stray: a response that holds all but a trace of its spread.

    Attributes
    ----------
    strays, cells : the flat positions of those responses, and their cells
    """

    means: Array
    variances: Array
    strays: Ints
    cells: Ints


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

    @cached_property
    def bulk(self) -> Bulk:
        m = self.counts
        most = (1 - CANCELLATION) * self.variances * (m - 1) ** 2 / m
        limits = np.sqrt(np.where(most > 0, most, np.inf))
        strays = np.flatnonzero(np.abs(self.deviations) > self._per_response(limits))
        cells, means, variances = self.cell_of(strays), self.means.copy(), self.variances.copy()
        if len(strays):
            rest = self._without(strays)
            means[cells], variances[cells] = rest.means, rest.variances
        return Bulk(means, variances, strays, cells)

    def _without(self, places: Ints) -> "Cells":
        """For responses in different cells, each one's cell without it."""
        positions = np.full(len(self.counts), -1)
        positions[self.cell_of(places)] = np.arange(len(places))
        codes = positions[self.cell_of(np.arange(self.y.size))]
        codes[places] = -1
        return Cells(self.y.ravel()[codes >= 0], codes[codes >= 0])

    def rounding_variances(self) -> Array:
        """For each cell, the variance up to which its responses are constant but for rounding.

        Responses near zero are left over from larger numbers, such as the other cells' spread.
        """
        typical = np.sort(self.bulk.variances)[len(self.variances) // 2]
        rounding = _ACCUMULATED_ROUNDING**2 * np.maximum(self.bulk.means**2, typical)
        return np.asarray(np.minimum(rounding, _NEGLIGIBLE_SPREAD**2 * self.variances.max()))

    def cell_of(self, places: Ints) -> Ints:
        """The cells of some responses, given by their flat positions."""
        return places // self.y.shape[1] if self.codes is None else self.codes[places]

    def without_each(self) -> tuple[Array, Array]:
        """For each response: its cell's mean without it, less the bulk's; and the new weight."""
        m = self._per_response(self.counts)
        whole = self._per_response(self.variances) * (m - 1) / (m - 2)
        variances = np.square(self.deviations)
        variances *= -m / ((m - 1) * (m - 2))
        variances += whole
        # The update cancels when one response holds nearly all the spread, as only one can.
        if len(places := np.flatnonzero(variances < _CANCELLED * whole)):
            variances.flat[places] = self._without(places).variances
        moves = self.deviations / (1 - m)
        if len(self.bulk.strays):
            moves += self._per_response(self.means - self.bulk.means)
            moves.flat[self.bulk.strays] = 0
        with np.errstate(divide="ignore"):
            return moves, np.divide(m - 1, variances, out=variances)

    def without_columns(self, columns: slice) -> tuple[Array, Array]:
        """For each cell of a table: the same, without some replications."""
        rest = Cells(np.delete(self.y, columns, axis=1))
        moves = np.delete(self.deviations, columns, axis=1).mean(axis=1)
        moves[self.bulk.cells] = (rest.means - self.bulk.means)[self.bulk.cells]
        with np.errstate(divide="ignore"):
            return moves, rest.counts / rest.variances


class Ewls:
    """The fit of the cell means with the weights m / s^2. Steps are in its coordinates."""

    def __init__(self, x: Array, cells: Cells) -> None:
        self._x, self._bulk = x, cells.bulk
        self.weights = cells.counts / cells.variances
        rows = Rows(x, cells.means, np.sqrt(self.weights))
        self.solution: Solution = solve(rows)
        self._q, self._resid = orthonormal(rows, self.solution)
        # A mean that a stray has carried away would cancel against the move that brings it back.
        self._bulk_resid, strayed = self._resid.copy(), cells.bulk.cells
        gaps = cells.bulk.means[strayed] - x[strayed] @ self.solution.params
        self._bulk_resid[strayed] = gaps * np.sqrt(self.weights[strayed])

    def steps_by_replication(self, moves: Array, weights: Array) -> Array:
        """Refit for each column of the tables of moved means and new weights, overwriting them."""
        q, rank = self._q, self._q.shape[1]
        ratios, resid = weights.T, moves.T
        regained = ratios[:, self._bulk.cells] > _STIFF * self.weights[self._bulk.cells]
        # Without its stray, a cell weighs enough to magnify the rounding in its row of q.
        afresh = {
            j: solve(Rows(self._x, self._bulk.means + resid[j], np.sqrt(ratios[j])))
            for j in np.flatnonzero(regained.any(axis=1))
        }
        ratios /= self.weights
        resid *= np.sqrt(self.weights)
        resid += self._bulk_resid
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
        for j, refit in afresh.items():
            if refit.rank == rank:
                steps[j] = self.solution.factor @ (refit.params - self.solution.params)
        return steps

    def steps_by_response(self, codes: Ints, moves: Array, weights: Array) -> Array:
        """Refit without each single response, which changes one cell: a rank-one update."""
        q, resid, before = self._q[codes], self._resid[codes], self.weights[codes]
        ratios = weights / before
        score_change = ratios * (self._bulk_resid[codes] + moves * np.sqrt(before)) - resid
        return np.asarray(q * (score_change / (1 + (ratios - 1) * squares(q)))[:, None])


# Whether the runs of a cells x replications table stand in the order of their responses.
#
# A pattern counts only if it is rare under both honest ways of running an experiment. With
# independent cells, each cell's runs are in a random order of their own. With common random numbers
# the cells may all rank their runs alike, and then only that shared order is random.

#: The most cells and runs that are examined. Sorting shows in an evenly spaced sample of them.
_CELLS, _RUNS = 64, 32
#: A pattern is not put down to chance if it is as rare as this.
_RARE = 1e-3
#: As rare as this, a trend is doubtful.
_UNUSUAL = 0.01


class RunOrder(Enum):
    """How far the order of the runs follows the response."""

    UNSORTED = auto()
    DOUBTFUL = auto()
    SORTED = auto()


def _is_monotone(table: Array) -> Mask:
    """Whether each row never falls, or never rises."""
    left, right = table[..., :-1], table[..., 1:]
    return np.asarray((left <= right).all(axis=-1) | (left >= right).all(axis=-1))


def _evenly(count: int, most: int) -> slice | list[int]:
    return slice(None) if count <= most else [i * (count - 1) // (most - 1) for i in range(most)]


def _unit_ranks(table: Array) -> Array:
    """Each row's mid-ranks, centred and of unit length, so that products are Spearman's rho."""
    ranks = np.sign(table[..., :, None] - table[..., None, :]).sum(axis=-1)
    return np.asarray(ranks / np.sqrt(np.maximum(squares(ranks), 1))[..., None])


def _normal_chance(z: float) -> float:
    return math.erfc(abs(z) / math.sqrt(2))


def _chance_of_rises(table: Array) -> float:
    """Of so many more rises than falls, or the reverse, from each run to the next."""
    cells, runs = table.shape
    return _normal_chance(np.sign(np.diff(table)).sum() / math.sqrt(cells * (runs + 1) / 3))


def _is_rarely_monotone(table: Array) -> bool:
    """For monotone cells: whether few of the orders of their values are monotone too."""
    # t tied values can stand in t! orders, and t! is the product of their places in the tie.
    places = np.tril(table[:, :, None] == table[:, None, :]).sum(axis=-1)
    chances = 2 * np.prod(places / np.arange(1, table.shape[1] + 1), axis=1)
    return bool(np.prod(chances) < _RARE)


def _has_shared_order(profile: Array, position: Array) -> bool:
    """Whether the cells' combined ranking of the runs follows their position beyond chance."""
    if _is_monotone(profile):
        return True
    rho = min(abs(float(_unit_ranks(profile) @ position)), 1)
    trend = special.betainc((len(profile) - 2) / 2, 0.5, 1 - rho**2)
    return bool(min(trend, _chance_of_rises(profile[None])) < _RARE)


def run_order(table: Array) -> RunOrder:
    """Whether the runs are sorted by the response within cells, wholly or in large part."""
    table = table[_evenly(len(table), _CELLS)][:, _evenly(table.shape[1], _RUNS)]
    cells, runs = table.shape
    monotone = _is_monotone(table).all()
    # Cells that all rise, or all fall, always count: a small design can show no more than that.
    one_direction = (table[:, 0] <= table[:, -1]).all() or (table[:, 0] >= table[:, -1]).all()
    if monotone and (one_direction or _is_rarely_monotone(table)):
        return RunOrder.SORTED
    ranks, position = _unit_ranks(table), np.arange(runs) - (runs - 1) / 2
    position /= math.sqrt(position @ position)
    rho = ranks @ position  # In a random order, each has the variance 1 / (runs - 1).
    trend = _normal_chance(rho.sum() * math.sqrt((runs - 1) / cells))
    # Rises also find data that were sorted in batches.
    common = min(trend, _chance_of_rises(table))
    if common < _RARE and _has_shared_order(ranks.sum(axis=0), position):
        return RunOrder.SORTED
    # Cells may be sorted in opposite directions, or only some of them.
    separate = special.chdtrc(cells, (runs - 1) * (rho @ rho))
    if separate < _RARE and _has_shared_order(rho @ ranks, position):
        return RunOrder.SORTED
    return RunOrder.DOUBTFUL if monotone or trend < _UNUSUAL else RunOrder.UNSORTED
