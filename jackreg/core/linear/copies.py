"""Rows under frequency weights, where a unit is one copy of a row.

The rows are weighted as a whole, and a copy has the share 1 / copies of its row's leverage. So a
row of two copies or more is never heavy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jackreg.core.arrays import Array, Mask, squares
from jackreg.core.linear.batches import Batch, SingleRows
from jackreg.core.linear.least_squares import Solution
from jackreg.core.linear.units import RowUnits, T
from jackreg.core.rows import Rows, add


@dataclass
class RowCopies(SingleRows):
    """One copy of each of some rows, and how many copies each has."""

    copies: Array

    def take(self, index: slice | Mask) -> "RowCopies":
        rows = super().take(index)
        return RowCopies(rows.units, rows.q, rows.resid, rows.leverage, self.copies[index])


def copies_in(batch: Batch) -> Array | None:
    """How many identical units each one of the batch stands for, unless that is always 1."""
    return batch.copies if isinstance(batch, RowCopies) else None


class CopyUnits(RowUnits):
    """Each copy of a row is a unit. `count` and the tables still go by rows."""

    def __init__(self, rows: Rows, solution: Solution, copies: Array) -> None:
        super().__init__(rows, solution)
        self.copies = copies

    def reduce_all(
        self, kernel: Callable[[Any], T], merge: Callable[[T, T], T] = add, size: int = 0
    ) -> T:
        return super().reduce_all(partial(_on_one_copy, kernel, self.copies), merge, size)

    def effective_count(self) -> Array:
        return 1 / self.reduce_all(partial(_squared_shares_of_copies, self._directions))


def _on_one_copy(kernel: Callable[[Any], T], copies: Array, rows: SingleRows) -> T:
    own = copies[rows.units]
    q = rows.q / np.sqrt(own)
    return kernel(RowCopies(rows.units, q, rows.resid / np.sqrt(own), squares(q.T), own))


def _squared_shares_of_copies(directions: Array, batch: RowCopies) -> Array:
    return np.asarray(batch.copies @ np.square(batch.shares(directions)))
