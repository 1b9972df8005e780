"""Regression rows, visited block by block.

Every pass over the data is a `reduce`: a kernel turns one block into a small summary, and
summaries merge. Rows in memory and partitions on a cluster differ only in that method.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from jackreg.core.arrays import SMALL, WORKSPACE, Array, Ints, spans

T = TypeVar("T")

#: An entry is extreme at this many times its column's typical size. Below that, least squares
#: loses at most the square of this times the machine precision, about 1e-8.
EXTREME = 1e4
#: A block fills the workspace, so that a kernel's temporary arrays stay in the cache, but has
#: between these numbers of rows.
_FEWEST_ROWS, _MOST_ROWS = 2**12, 2**14
#: A very wide design's block is cut to this many numbers, but keeps twice as many rows as columns.
_BLOCK_NUMBERS = 2**21


def add(left: Any, right: Any) -> Any:
    """Merge two summaries: tuples and records by field, arrays by sum and lists by joining."""
    if isinstance(left, tuple):
        fields = map(add, left, right)
        return left._make(fields) if hasattr(left, "_make") else tuple(fields)
    return left + right


class Block(NamedTuple):
    """Consecutive rows, scaled by the roots of their weights, and the unit of each."""

    x: Array
    y: Array
    first: int
    codes: Ints | None

    @property
    def units(self) -> Ints:
        return np.arange(self.first, self.first + len(self.y)) if self.codes is None else self.codes


class Source(Protocol):
    """Anything that can apply a kernel to all of its blocks."""

    def reduce(
        self, kernel: Callable[[Block], T], merge: Callable[[T, T], T] = add, size: int = 0
    ) -> T: ...


@dataclass(frozen=True)
class Changed:
    """A source whose blocks pass through `change` on their way to each kernel."""

    source: Source
    change: Callable[[Block], Block]

    def reduce(
        self, kernel: Callable[[Block], T], merge: Callable[[T, T], T] = add, size: int = 0
    ) -> T:
        return self.source.reduce(partial(_after_change, self.change, kernel), merge, size)


def _after_change(
    change: Callable[[Block], Block], kernel: Callable[[Block], T], block: Block
) -> T:
    return kernel(change(block))


@dataclass
class Rows:
    """Rows in memory, all of positive weight.

    A row's unit is its entry in `codes`, or else its position counted from `first`.
    """

    x: Array
    y: Array
    root_weights: Array | None = None
    codes: Ints | None = None
    first: int = 0

    def __len__(self) -> int:
        return len(self.y)

    def weighted(self, index: slice | Ints = slice(None)) -> tuple[Array, Array]:
        """x and y of the indexed rows, scaled by the roots of their weights."""
        if isinstance(index, slice) or not self.x.flags.c_contiguous:
            x = self.x[index]
        else:
            x = self.x.take(index, axis=0)
        if self.root_weights is None:
            return x, self.y[index]
        root = self.root_weights[index]
        return x * root[..., None], self.y[index] * root

    def grouped(self, codes: Ints | None) -> "Rows":
        return replace(self, codes=codes)

    def blocks(self, size: int = 0) -> Iterator[Block]:
        width = max(self.x.shape[1], 1)
        in_cache = min(max(WORKSPACE // width, _FEWEST_ROWS), _MOST_ROWS)
        usual = min(in_cache, max(_BLOCK_NUMBERS // width, 2 * width))
        for span in spans(len(self), min(size or usual, usual)):
            codes = None if self.codes is None else self.codes[span]
            yield Block(*self.weighted(span), self.first + span.start, codes)

    def reduce(
        self, kernel: Callable[[Block], T], merge: Callable[[T, T], T] = add, size: int = 0
    ) -> T:
        if self.x.size <= SMALL and not size and self.root_weights is None:
            return kernel(Block(self.x, self.y, self.first, self.codes))
        return reduce(merge, map(kernel, self.blocks(size)))
