"""The few rows whose ranks can still change, once a sample is near its minimiser.

Holding the other rows at their ranks gives a small problem, whose dispersion is nowhere above the
true one, and equal to it wherever those ranks hold. So if they hold at a minimiser of the small
problem, it minimises the true dispersion too.
"""

from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import Array, Ints, Mask
from jackreg.core.ranks.samples import Samples, row_starts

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
