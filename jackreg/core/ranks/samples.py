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


# The few rows whose ranks can still change, once a sample is near its minimiser.
#
# Holding the other rows at their ranks gives a small problem, whose dispersion is nowhere above the
# true one, and equal to it wherever those ranks hold. So if they hold at a minimiser of the small
# problem, it minimises the true dispersion too.

#: Residuals that differ by less than this share of their spread are tied but for rounding.
TIED = 1e-12
#: A sample's nearest ties are seldom this many times as distant as another sample's.
_MARGIN = 2


class Ranking(NamedTuple):
    """Samples at some steps, with their residuals, `flat_order` and direction downhill."""

    steps: Array
    resid: Array
    order: Ints
    downhill: Array


class NearTies(NamedTuple):
    """A small problem for each sample.

    Attributes
    ----------
    rows : the rows of each whole sample, in the order of their residuals
    places : the places in that order of the small problem's rows
    """

    samples: Samples
    rows: Ints
    places: Ints

    @classmethod
    def of(
        cls, samples: Samples, ranking: Ranking, lengths: Array, size: int, scale: float
    ) -> "NearTies":
        """Take the `size` rows that the shortest steps could tie. `lengths` are those of q."""
        rows, ordered = ranking.order - row_starts(ranking.order), ranking.resid.take(ranking.order)
        distances = _distances_to_ties(ordered, lengths.take(rows), TIED * scale)
        places = _places_of_least(distances, size)
        flat = places + row_starts(rows)
        q, scores = samples.q[rows.take(flat)], samples.scores.take(flat)
        held = ranking.downhill - (scores[:, None, :] @ q)[:, 0]
        return cls(Samples(q, ordered.take(flat), scores, held), rows, places)

    def hold_at(self, resid: Array, which: Ints, scale: float) -> Mask:
        """For some of the samples, whether the other rows keep their ranks among `resid`."""
        starts = row_starts(resid)
        ordered, flat = resid.take(self.rows[which] + starts), self.places[which] + starts
        np.put(ordered, flat, np.sort(ordered.take(flat), axis=1))
        return np.asarray((ordered[:, :-1] <= ordered[:, 1:] + TIED * scale).all(axis=1))


def _places_of_least(table: Array, size: int) -> Ints:
    """The places of the `size` least values in each row of a table, in order."""
    limit = _MARGIN * np.partition(table[0], size)[size]
    flat = np.flatnonzero(table <= limit)
    starts = np.searchsorted(flat, row_starts(table))
    counts = np.diff(starts[:, 0], append=len(flat))
    if counts.min() < size:
        return np.sort(np.argpartition(table, size)[:, :size])
    # The rows are alike, so the first one's limit leaves little of each to search.
    columns = np.arange(counts.max())
    flat = flat.take(starts + columns, mode="clip")
    values = np.where(columns < counts[:, None], table.take(flat), np.nan)
    least = np.sort(np.argpartition(values, size - 1)[:, :size])
    return np.take_along_axis(flat, least, axis=1) - row_starts(table)


def _distances_to_ties(ordered: Array, lengths: Array, rounding: float) -> Array:
    """For each place, the shortest step that could tie its residual with a neighbour's."""
    with np.errstate(invalid="ignore", divide="ignore"):  # NaN, for rows left out, sorts last.
        gaps = np.diff(ordered)
        between = np.full((len(gaps), gaps.shape[1] + 2), np.inf)
        np.divide(gaps, lengths[:, 1:] + lengths[:, :-1], out=between[:, 1:-1])
    below, above = between[:, :-1], between[:, 1:]
    if (copies := gaps <= rounding).any():
        # Copies of a row stay tied. They change ranks together, when the first or the last does.
        apart = np.pad(~copies, [(0, 0), (1, 1)], constant_values=True).ravel()
        real, count = between.ravel()[apart], np.cumsum(apart).reshape(between.shape)
        below, above = real[count[:, :-1] - 1], real[count[:, :-1]]
    distances = np.minimum(below, above)
    distances[np.isinf(ordered)] = np.nan
    return distances
