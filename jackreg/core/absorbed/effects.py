"""The projection on the dummies of some factors, and the estimates of their effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from jackreg.core.arrays import Array, Ints, Mask, squares
from jackreg.core.linear.least_squares import Solution
from jackreg.core.rows import Rows

# The projection on the dummies of some factors.
#
# Rows are scaled by the roots of their weights throughout, and each dummy to unit length. The
# dummies F of the largest factor are then orthonormal. Those of the further factors, D, are
# partialled out on F, which leaves the small dense matrix S = D'D - C'C with the overlap C = F'D.
# The hat matrix of all the effects is
#
#     F F' + (D - F C) S^+ (D - F C)'

#: A sparse matrix, or an array where that is quicker.
Table = Any

#: The factors other than the largest may have this many levels in all. S then takes 290 MB.
FURTHER_LIMIT = 6000
#: A dummy is redundant when the others leave less than this share of its sum of squares.
_REDUNDANT = 1e-10
#: A table with at most this many columns is held as an array.
_NARROW = 64
#: If the effects leave less than this share of a sum of squares, rounding is cleaned up once more.
_CANCELLED = 1e-4


def indicator(codes: Ints, values: Array, count: int) -> Table:
    """A sparse matrix in which row i has `values[i]` in the columns `codes[i]`."""
    per_row = 1 if codes.ndim == 1 else codes.shape[1]
    starts = np.arange(len(codes) + 1) * per_row
    return sparse.csr_array((values.ravel(), codes.ravel(), starts), shape=(len(codes), count))


def dense(table: Table) -> Array:
    return np.asarray(table.toarray() if sparse.issparse(table) else table)


def scale_rows(table: Table, factors: Array) -> Table:
    if sparse.issparse(table):
        return indicator(np.arange(len(factors)), factors, len(factors)) @ table
    return table * factors[:, None]


class Dummies(NamedTuple):
    """The dummies of some factors, by the columns and values of each row's entries.

    Attributes
    ----------
    codes, values : rows x factors
    width : the number of dummies
    """

    codes: Ints
    values: Array
    width: int

    @property
    def matrix(self) -> Table:
        return indicator(self.codes, self.values, self.width)

    def take(self, rows: Ints) -> "Dummies":
        return Dummies(self.codes.take(rows, axis=0), self.values.take(rows, axis=0), self.width)

    def sum_by(self, sets: Ints, count: int, multipliers: Array) -> Table:
        """Sets x dummies: the sum over each set of rows, each row times its multiplier."""
        values = (self.values * multipliers[:, None]).ravel()
        if self.width <= _NARROW:
            cells = (sets[:, None] * self.width + self.codes).ravel()
            sums = np.bincount(cells, values, count * self.width).astype(float, copy=False)
            return sums.reshape(count, self.width)
        places = np.repeat(sets, self.codes.shape[1]), self.codes.ravel()
        return sparse.csr_array((values, places), shape=(count, self.width))

    def gram(self) -> Array:
        if self.codes.shape[1] == 1:
            return np.diag(np.bincount(self.codes[:, 0], self.values[:, 0] ** 2, self.width))
        matrix = self.matrix
        return dense(matrix.T @ matrix)


class Effects:
    """The factors of some rows of positive weight. Each factor's codes count from 0, with no gap.

    Attributes
    ----------
    largest : the position of the factor with the most levels
    lengths : for each factor, the root of each level's total weight
    level, level_values : each row's column of F, and its entry there
    further : D
    overlap : C
    root : a matrix R with R R' = S^+, and a row of zeros for each redundant dummy
    connected : for each further factor, the connected set of each level. Two levels are connected
        if they share a level of the largest factor, or if other levels link them in that way.
    """

    def __init__(self, factors: Sequence[Ints], root_weights: Array | None = None) -> None:
        self.factors, self.root_weights = list(factors), root_weights
        weights = None if root_weights is None else root_weights**2
        self.lengths = [np.sqrt(np.bincount(codes, weights)) for codes in factors]
        self.largest = int(np.argmax([len(each) for each in self.lengths]))
        self.level, self.level_count = factors[self.largest], len(self.lengths[self.largest])
        self.level_values = self._entries(self.largest)
        self.level_dummies = indicator(self.level, self.level_values, self.level_count)

        self.spans: dict[int, slice] = {}
        shape, width = (len(self.level), len(factors) - 1), 0
        codes, values = np.empty(shape, dtype=np.intp), np.empty(shape)
        for column, j in enumerate(np.delete(np.arange(len(factors)), self.largest).tolist()):
            codes[:, column], values[:, column] = factors[j] + width, self._entries(j)
            self.spans[j] = slice(width, width + len(self.lengths[j]))
            width = self.spans[j].stop
        self.further = Dummies(codes, values, width)
        self.overlap = self.further.sum_by(self.level, self.level_count, self.level_values)
        self.gram = self.further.gram() - dense(self.overlap.T @ self.overlap)
        self.connected = {
            j: csgraph.connected_components(self.gram[span, span] != 0, directed=False)[1]
            for j, span in self.spans.items()
        }
        self.root, self.independent, self._least_pivot = self._invert()

    def _entries(self, factor: int) -> Array:
        entries = (1 / self.lengths[factor]).take(self.factors[factor])
        return entries if self.root_weights is None else entries * self.root_weights

    def _invert(self) -> tuple[Array, Ints, float]:
        """R, the dummies that are not redundant, and the least share that any of those keeps."""
        candidates = np.ones(self.further.width, dtype=bool)
        for j, span in self.spans.items():
            # One level of each connected set is redundant for certain. The heaviest is the safest.
            heaviest_first = np.argsort(-self.lengths[j], kind="stable")
            first = np.unique(self.connected[j][heaviest_first], return_index=True)[1]
            candidates[span.start + heaviest_first[first]] = False
        upper, kept = pivoted_cholesky(self.gram[np.ix_(candidates, candidates)], _REDUNDANT)
        independent = np.flatnonzero(candidates)[kept]
        root = np.zeros((self.further.width, len(kept)))
        if not len(kept):
            return root, independent, 1.0
        root[independent] = lapack.dtrtri(upper)[0]
        return root, independent, float(upper[-1, -1] ** 2)

    @property
    def rank(self) -> int:
        """The number of effects that can be estimated."""
        return self.level_count + len(self.independent)

    def on_rows(self, rows: Ints) -> "Effects":
        """The same factors on some of the rows."""
        factors = [np.unique(codes[rows], return_inverse=True)[1] for codes in self.factors]
        return Effects(factors, None if self.root_weights is None else self.root_weights[rows])

    def coefficients(self, columns: Array) -> tuple[Array, Array]:
        """The regression of each column on F and D. A redundant dummy gets zero."""
        of_levels = self.level_dummies.T @ columns
        moments = self.further.matrix.T @ columns - self.overlap.T @ of_levels
        of_further = self.root @ (self.root.T @ moments)
        return of_levels - self.overlap @ of_further, of_further

    def _residuals(self, columns: Array) -> Array:
        of_levels, of_further = self.coefficients(columns)
        fitted: Array = self.level_dummies @ of_levels
        if len(self.independent):
            fitted += self.further.matrix @ of_further
        return np.subtract(columns, fitted, out=fitted)

    def within(self, columns: Array) -> Array:
        """What the effects leave of each column."""
        columns = np.ascontiguousarray(columns)
        left = self._residuals(columns)
        inexact = squares(left.T) * self._least_pivot < _CANCELLED * squares(columns.T)
        if inexact.any():
            left[:, inexact] = self._residuals(np.ascontiguousarray(left[:, inexact]))
        return left

    @cached_property
    def _overlap_in_basis(self) -> Array | None:
        """C R, unless it would be far larger than the data."""
        return self.overlap @ self.root if self.further.width <= _NARROW else None

    def further_basis(self, rows: Ints) -> Array:
        """These rows of (D - F C) R, the orthonormal basis of what the further factors add."""
        if self._overlap_in_basis is None:
            levels, places = np.unique(self.level[rows], return_inverse=True)
            means = (self.overlap[levels] @ self.root).take(places, axis=0)
        else:
            means = self._overlap_in_basis.take(self.level[rows], axis=0)
        means *= self.level_values[rows, None]
        return np.asarray(self.further.take(rows).matrix @ self.root - means)


def pivoted_cholesky(gram: Array, tolerance: float) -> tuple[Array, Ints]:
    """The independent columns of a cross-product, and the triangle U with U'U equal to theirs."""
    if not len(gram) or gram.diagonal().max() <= tolerance:
        return gram[:0, :0], np.zeros(0, dtype=np.intp)
    packed, order, rank, _ = lapack.dpstrf(gram, tol=tolerance)
    return np.triu(packed[:rank, :rank]), order[:rank].astype(np.intp) - 1


# The estimates of the absorbed effects, and which sums of them the data determine.

#: A prediction is arbitrary if the free move changes it by more than this share of its terms.
_UNCANCELLED = 1e-7


@dataclass
class EffectEstimates:
    """The effects that go with the slopes.

    Many sets of slopes and effects may fit the data equally well. A *free move* changes them and
    no fitted value. One that is drawn at random changes every prediction that the data leave open.

    Attributes
    ----------
    values, free_values : for each factor, the effect of each level, and its free move
    free_slopes : the free move of the slopes
    """

    values: list[Array]
    free_values: list[Array]
    free_slopes: Array

    def total(self, codes: list[Ints]) -> Array:
        """The sum of each row's effects. It is NaN where a code is -1."""
        terms = [np.append(each, np.nan)[own] for each, own in zip(self.values, codes, strict=True)]
        return np.asarray(np.sum(terms, axis=0))

    def is_arbitrary(self, x: Array, codes: list[Ints]) -> Mask:
        """For each new row, whether other estimates that fit as well would predict otherwise."""
        moves = np.array([each[own] for each, own in zip(self.free_values, codes, strict=True)])
        size = 1 + np.abs(x) @ np.abs(self.free_slopes) + np.abs(moves).sum(axis=0)
        return np.asarray(np.abs(x @ self.free_slopes + moves.sum(axis=0)) > _UNCANCELLED * size)


def _effects_of(effects: Effects, response: Array) -> list[Array]:
    """Each factor's effects in a fit of the response. A connected set's first level is zero."""
    weighted = response if effects.root_weights is None else response * effects.root_weights
    of_further = effects.coefficients(weighted[:, None])[1][:, 0]
    values: list[Array] = [np.zeros(len(each)) for each in effects.lengths]
    for j, span in effects.spans.items():
        own, connected = of_further[span] / effects.lengths[j], effects.connected[j]
        values[j] = own - own[np.unique(connected, return_index=True)[1]][connected]
        response = response - values[j][effects.factors[j]]
    weighted = response if effects.root_weights is None else response * effects.root_weights
    values[effects.largest] = effects.level_dummies.T @ weighted / effects.lengths[effects.largest]
    return values


def estimate_effects(rows: Rows, effects: Effects, slopes: Solution) -> EffectEstimates:
    rng, estimable = np.random.default_rng(0), slopes.estimable
    sizes = np.where(slopes.lengths > 0, estimable.scale, np.abs(rows.x).max(axis=0))
    free_slopes = rng.uniform(1, 2, len(estimable.aliased)) @ estimable.aliased
    if estimable.references is not None:
        free_slopes[estimable.references] = 0
    free_slopes /= np.where(sizes > 0, sizes, 1)
    drawn = [rng.normal(size=len(each)) for each in effects.lengths]
    moved = rows.x @ free_slopes + sum(map(np.take, drawn, effects.factors))
    undone = _effects_of(effects, moved)
    return EffectEstimates(
        _effects_of(effects, rows.y - rows.x @ slopes.params),
        [each - back for each, back in zip(drawn, undone, strict=True)],
        free_slopes,
    )
