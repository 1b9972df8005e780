"""Rows that are thousands of times larger than the rest, as missing-value codes make them.

Such a row dominates every column that it touches. Scaled to unit length those columns look
parallel, and what the other rows know of them drowns in rounding error. Gaussian elimination
recombines the columns so that each extreme row is large in a leading column and exactly zero in
the later ones (Peters and Wilkinson's method). The orthonormal basis then gives each extreme row
an axis of its own, and every other axis keeps the scale of the ordinary rows.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import EPS, SMALL, TINY, Array, Ints, squares
from jackreg.core.rows import EXTREME, Block, Changed, Source

#: A column is searched when its root mean square is this many times its geometric mean. That
#: ratio is about 2 for normal data, and 130 for their fourth powers.
_SUSPECT = 1e3
#: A difference below this share of its terms is rounding error, as in the decision on rank.
_CANCELLED = 512 * EPS
#: A column's typical size is this quantile of its non-zero entries, so that most rows may be large.
_TYPICAL_QUANTILE = 0.1
#: A column's ordinary entries may grow by this factor, and so lose three digits.
_GROWTH = 1e3
#: An entry is dwarfed below this share of its column's root mean square.
_DWARFED = 0.005
#: About this many rows give a column's geometric mean well enough to compare it with _SUSPECT.
_SAMPLED_ROWS = 128
#: A column with fewer non-zero entries in that sample is sparse, and is read whole.
_SPARSE_COUNT = 3
#: An entry is a rounded zero below this share of more than so many others in its column.
_ROUNDED_ZERO, _MANY_ROWS = 1e-11, 10
#: The binary exponents of float64 are above the first number, and fewer than the second.
_LEAST_EXPONENT, _EXPONENTS = -1074, 2100


class LogSizes(NamedTuple):
    """For each column, the sum of the logarithms of its non-zero sizes, and their number."""

    total: Array
    nonzero: Array

    @classmethod
    def of(cls, x: Array, root_weights: Array | None = None) -> "LogSizes":
        """Estimate both from a sample of the rows, and from all rows for a sparse column."""
        step = 1 if x.size <= SMALL else max(len(x) // _SAMPLED_ROWS, 1)
        total, count = _log_sizes(x, root_weights, step)
        if step > 1:
            sparse = np.flatnonzero(count < _SPARSE_COUNT)
            total, count = total * step, count * step
            total[sparse], count[sparse] = _log_sizes(x[:, sparse], root_weights, 1)
        return cls(total, count)

    def suspect(self, lengths: Array) -> bool:
        """Whether columns of these lengths may hold extreme entries."""
        count = np.maximum(self.nonzero, 1)
        excess = np.log(lengths / np.sqrt(count)) - self.total / count
        return bool(excess.max() > np.log(_SUSPECT))


def plainly_ordinary(x: Array, lengths: Array) -> bool:
    """A quicker test for small data: too few entries are dwarfed for any column to be suspect."""
    dwarfed = np.count_nonzero(np.abs(x) < lengths * (_DWARFED / len(x) ** 0.5))
    return bool(dwarfed < _TYPICAL_QUANTILE * len(x))


def _log_sizes(x: Array, root_weights: Array | None, step: int) -> tuple[Array, Array]:
    sizes = np.abs(x[::step] if root_weights is None else x[::step] * root_weights[::step, None])
    zero, ones = sizes == 0, np.ones(len(sizes))
    sizes[zero] = 1
    return ones @ np.log(sizes), len(sizes) - ones @ zero


@dataclass(frozen=True)
class Elimination:
    """The column operations that isolate the extreme rows. The response is the last column.

    Attributes
    ----------
    pivots : the columns that hold the extreme rows, the largest first
    multipliers : for each pivot, the multiple of its column that is taken from every column
    lengths : the length that the ordinary rows give each column of X
    """

    pivots: Ints
    multipliers: Array
    lengths: Array

    @property
    def _order(self) -> Ints:
        return np.concatenate([self.pivots, np.delete(np.arange(len(self.lengths)), self.pivots)])

    def _table(self, x: Array, y: Array) -> Array:
        table = np.column_stack([x, y])
        terms = np.abs(table)
        for pivot, multipliers in zip(self.pivots, self.multipliers, strict=True):
            _subtract(table, terms, pivot, multipliers)
        return table

    def apply(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The rows in the new columns, with the pivots first."""
        table = self._table(x, y)
        return table[:, self._order], table[:, -1]

    def without_pivots(self, block: Block) -> Block:
        """A block in the new columns, in their old order, with zeros for the pivots."""
        table = self._table(block.x, block.y)
        table[:, self.pivots] = 0
        return Block(table[:, :-1], table[:, -1], block.first, block.codes)

    def on_block(self, block: Block) -> Block:
        return Block(*self.apply(block.x, block.y), block.first, block.codes)

    def matrices(self) -> tuple[Array, Array, Array]:
        """T, its inverse, and t, for which the new rows are X T and y - X t."""
        forward, inverse = np.eye(len(self.lengths) + 1), np.eye(len(self.lengths) + 1)
        for pivot, multipliers in zip(self.pivots, self.multipliers, strict=True):
            forward -= np.outer(forward[:, pivot], multipliers)
            inverse[pivot] += multipliers @ inverse
        return forward[:-1, self._order], inverse[self._order, :-1], -forward[:-1, -1]


def _subtract(table: Array, terms: Array, pivot: int, multipliers: Array) -> None:
    """One step, in place. `terms` bounds each entry's terms, and what cancels becomes zero."""
    table -= np.outer(table[:, pivot], multipliers)
    terms += np.outer(terms[:, pivot], np.abs(multipliers))
    cancelled = np.abs(table) <= _CANCELLED * terms
    table[cancelled] = terms[cancelled] = 0


class _Pivoting(NamedTuple):
    rows: list[int]
    columns: list[int]
    multipliers: list[Array]


def _pivot(candidates: Array, typical: Array) -> _Pivoting:
    """Eliminate with the largest remaining entry, for as long as that is extreme."""
    table, terms, found = candidates.copy(), np.abs(candidates), _Pivoting([], [], [])
    while len(table):
        sizes = np.abs(table[:, :-1]) / typical
        sizes[:, found.columns] = 0
        row, column = map(int, np.unravel_index(sizes.argmax(), sizes.shape))
        if sizes[row, column] <= EXTREME:
            break
        multipliers = table[row] / table[row, column]
        # Clearing the row from earlier pivots keeps their axes apart, unless it swells them.
        growth = np.abs(multipliers[found.columns]) * typical[column] / typical[found.columns]
        multipliers[found.columns] = np.where(growth <= _GROWTH, multipliers[found.columns], 0)
        multipliers[column] = 0
        _subtract(table, terms, column, multipliers)
        found.rows.append(row)
        found.columns.append(column)
        found.multipliers.append(multipliers)
    return found


def _exponent_counts(block: Block) -> Ints:
    """Columns x binary exponents: how many non-zero entries have each."""
    width = block.x.shape[1]
    cells = np.frexp(block.x)[1] - _LEAST_EXPONENT + _EXPONENTS * np.arange(width)
    return np.bincount(cells[block.x != 0], minlength=width * _EXPONENTS).reshape(width, -1)


def _size_at(counts: Ints, ranks: Array) -> Array:
    """Roughly, each column's non-zero entry of that rank from the smallest."""
    below = np.cumsum(counts, axis=1)
    exponents = np.argmax(below >= ranks[:, None], axis=1) + _LEAST_EXPONENT
    return np.where(below[:, -1] > 0, np.ldexp(0.5, exponents), 1.0)


class _Candidates(NamedTuple):
    """The pivot rows of [X y] among some rows, and the sums of squares of the ordinary ones."""

    table: Array
    ordinary_squares: Array


def _candidates(typical: Array, block: Block) -> _Candidates:
    extreme = (np.abs(block.x) > EXTREME * typical).any(axis=1)
    table = np.column_stack([block.x[extreme], block.y[extreme]])
    return _Candidates(table[_pivot(table, typical).rows], squares(block.x[~extreme].T))


def _merge_candidates(typical: Array, left: _Candidates, right: _Candidates) -> _Candidates:
    table = np.vstack([left.table, right.table])
    ordinary_squares = left.ordinary_squares + right.ordinary_squares
    return _Candidates(table[_pivot(table, typical).rows], ordinary_squares)


def _search(source: Source, typical: Array) -> tuple[_Pivoting, Array]:
    """The pivots, and the lengths that the ordinary rows give the columns."""
    table, ordinary = source.reduce(
        partial(_candidates, typical), partial(_merge_candidates, typical)
    )
    return _pivot(table, typical), np.maximum(np.sqrt(ordinary), typical)


def _without_rounded_zeros(counts: Ints) -> Ints:
    """Leave out the entries that are rounding error beside many others, as sin(pi) is."""
    many = _size_at(counts, np.maximum(counts.sum(axis=1) - _MANY_ROWS, 1.0))
    rounded = (
        np.arange(_EXPONENTS) + _LEAST_EXPONENT < np.log2(_ROUNDED_ZERO * many + TINY)[:, None]
    )
    return np.where(rounded, 0, counts)


def find_elimination(source: Source, is_benign: bool) -> Elimination | None:
    """Look for extreme rows, in two passes, and two more if there are any. None if not.

    A design `is_benign` if its columns are far from parallel as they are.
    """
    counts = source.reduce(_exponent_counts)
    if is_benign:
        counts = _without_rounded_zeros(counts)
    found, lengths = _search(source, _size_at(counts, _TYPICAL_QUANTILE * counts.sum(axis=1)))
    if not found.columns:
        return None
    # Isolating one row can leave another alone in a column, as the second row of a dummy is.
    rest = Changed(source, _elimination([found], lengths).without_pivots)
    counts = rest.reduce(_exponent_counts)
    second_largest = _size_at(counts, np.maximum(counts.sum(axis=1) - 1.0, 1))
    further, _ = _search(rest, second_largest)
    return _elimination([found, further], lengths)


def _elimination(rounds: list[_Pivoting], lengths: Array) -> Elimination:
    pivots = [column for found in rounds for column in found.columns]
    multipliers = [row for found in rounds for row in found.multipliers]
    return Elimination(np.array(pivots), np.array(multipliers), lengths)
