"""Centring the columns on the way to X'X, which then loses no digits to their means."""

from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import Array, gram_of, squares, triangle
from jackreg.core.rows import Block, Rows, add

#: About this many rows give the means well enough.
_SAMPLED_ROWS = 512
#: Centring pays once the squared means, in units of their spreads, add up to this.
_OFF_CENTRE = 2


class Products(NamedTuple):
    """X'X, X'y and y'y."""

    gram: Array
    moment: Array
    total: float

    @classmethod
    def of(cls, block: Block) -> "Products":
        return cls(gram_of(block.x), block.y @ block.x, float(block.y @ block.y))


class Centre(NamedTuple):
    """Rough means of the columns and the response, and the position and value of the constant."""

    x: Array
    y: float
    constant: int
    value: float

    @classmethod
    def of(cls, rows: Rows) -> "Centre | None":
        """From a sample of the rows. None if it shows no constant, or nothing to gain."""
        step = max(len(rows) // _SAMPLED_ROWS, 1)
        sample = np.column_stack([rows.x[::step], rows.y[::step]])
        fixed = (sample == sample[0]).all(axis=0)
        constants = np.flatnonzero(fixed[:-1] & (sample[0, :-1] != 0))
        means = np.where(fixed, 0, sample.mean(axis=0))
        if len(constants) != 1 or not squares(means / (sample.std(axis=0) + fixed)) > _OFF_CENTRE:
            return None
        return cls(means[:-1], float(means[-1]), int(constants[0]), float(sample[0, constants[0]]))

    def products(self, rows: Rows) -> Products | None:
        """Those of the centred rows, unless the constant turns out not to be one."""
        sums = Products(np.zeros(()), np.zeros(()), 0.0)
        means = self.x[None]
        for block in Rows(rows.x, rows.y).blocks():
            if block.x.flags.c_contiguous and len(means) < len(block.y):
                means = np.tile(self.x, (len(block.y), 1))  # Broadcasting short rows is slow.
            x, y = block.x - means[: len(block.y)], block.y - self.y
            if np.count_nonzero(x[:, self.constant] != self.value):
                return None
            if rows.root_weights is not None:
                root = rows.root_weights[block.first : block.first + len(y)]
                x *= root[:, None]
                y *= root
            sums = add(sums, Products.of(Block(x, y, block.first, None)))
        return sums

    def undone(self, upper: Array, effects: Array) -> tuple[Array, Array]:
        """The triangle and the effects of the rows as given, from those of the centred rows."""
        constant = upper[:, self.constant, None] / self.value
        both = triangle(np.column_stack([upper, effects]) + constant * np.append(self.x, self.y))
        return both[:, :-1], both[:, -1]
