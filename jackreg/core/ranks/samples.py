"""What the searches for the least dispersion work on, and what they return."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import Array, Ints, Mask

#: The tie-break's weight, as a share of the least gradient, so that it decides ties alone.
_TIE_WEIGHT = 1e-7
#: A smaller weight would be lost in the rounding of the gradient.
_LEAST_TIE_WEIGHT = 1e-13


class Search(NamedTuple):
    """What the samples of one regression share.

    Attributes
    ----------
    nobs : the rows of the regression
    scale : the spread of its residuals
    tie_break : a unit vector, the weighted sum of slopes that settles a tie between minimisers
    tick : called after each piece of work, to move a progress bar
    """

    nobs: int
    scale: float
    tie_break: Array
    tick: Callable[[], object]

    @property
    def least_gradient(self) -> float:
        """About what swapping two neighbouring ranks changes the gradient by."""
        return float(self.nobs**-1.5)

    @property
    def tie_weight(self) -> float:
        return max(_TIE_WEIGHT * self.least_gradient, _LEAST_TIE_WEIGHT)


class Ends(NamedTuple):
    """For each sample, the minimisers with the least and the greatest tie-break; NaN on failure."""

    least: Array
    greatest: Array

    @property
    def midpoint(self) -> Array:
        return (self.least + self.greatest) / 2


@dataclass(frozen=True)
class Samples:
    """Samples x rows tables of residuals, over a design without a constant.

    Attributes
    ----------
    q : rows x slopes if the samples share their rows, and else one such matrix for each sample
    resid : infinite for a row that is left out, and so ranks last
    scores : the score of each rank, and then zeros for the rows that are left out
    held : samples x slopes, what other rows, whose ranks are held fixed, add to `downhill`
    """

    q: Array
    resid: Array
    scores: Array
    held: Array

    @classmethod
    def joined(cls, parts: list["Samples"]) -> "Samples":
        """For samples that each have rows of their own."""
        return cls(
            q=np.concatenate([part.q for part in parts]),
            resid=np.concatenate([part.resid for part in parts]),
            scores=np.concatenate([part.scores for part in parts]),
            held=np.concatenate([part.held for part in parts]),
        )

    def take(self, which: Mask | Ints | slice) -> "Samples":
        q = self.q if self.q.ndim == 2 else self.q[which]
        return Samples(q, self.resid[which], self.scores[which], self.held[which])

    def resid_after(self, steps: Array) -> Array:
        moves = steps @ self.q.T if self.q.ndim == 2 else (self.q @ steps[:, :, None])[:, :, 0]
        return np.subtract(self.resid, moves, out=moves)

    def moved(self, steps: Array) -> "Samples":
        return replace(self, resid=self.resid_after(steps))

    def times_design(self, values: Array) -> Array:
        """q'values for each sample."""
        return values @ self.q if self.q.ndim == 2 else (values[:, None, :] @ self.q)[:, 0]

    def downhill(self, assigned: Array) -> Array:
        """Minus the gradient of the dispersion, where the rows have these scores."""
        return self.held + self.times_design(assigned)

    def assigned(self, order: Ints) -> Array:
        """Each row's score, when the rows are ranked in this `flat_order`."""
        assigned = np.empty(order.size)
        assigned[order.ravel()] = self.scores.ravel()
        return assigned.reshape(order.shape)


def flat_order(table: Array) -> Ints:
    """The flat positions that sort each row of a table. It is quickest on nearly sorted rows."""
    order = np.argsort(table, axis=1, kind="stable")
    order += row_starts(table)
    return order


def row_starts(table: Array | Ints) -> Ints:
    """A column with the flat position at which each row of a table starts."""
    return np.asarray(np.arange(len(table))[:, None] * table.shape[1])
