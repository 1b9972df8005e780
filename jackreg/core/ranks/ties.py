"""Ties in rank estimates, found in a way that a shift or a change of unit does not alter.

Values that are tied on paper seldom stay equal in floating point: 1.9 - 0.7 is not 1.2.
"""

from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import EPS, Array, Ints, Mask
from jackreg.core.ranks.pair_sums import PairSums

#: The relative error of a difference of numbers that are up to a few thousand times larger.
_CANCELLATION = 1e-12
#: The units in the last place that a sum or a midpoint of the data can be off by.
_LAST_PLACES = 4
#: Pair sums this close, as a share of the spread, are tied. That covers data read from float32.
_NEAR_TIE = 1e-6
#: Deletions from untied data move a rank estimate past a few pair sums for each point.
_MOST_SUMS_A_POINT = 20
#: The share of tied pair sums from which they count. A single tie never does.
_TIED_SHARE = 0.1


def spread(values: Array, rounding: float = 0.0) -> float:
    """The median distance from the median, among values that are not tied with it; or 0."""
    center = np.median(values)
    gaps = np.abs(values - center)
    gaps = gaps[gaps > rounding + _CANCELLATION * abs(center)]
    return float(np.median(gaps)) if len(gaps) else 0.0


def rounding_error(level: float, scale: float) -> float:
    """How far apart tied values can be, in data of this level and spread."""
    return float(_LAST_PLACES * EPS * abs(level) + _CANCELLATION * scale)


def count_distinct(values: Array, rounding: float) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(values)) > rounding))


def tied_with_earlier(ordered: Array, rounding: float) -> Ints:
    """For each of some sorted values, how many before it are tied with it. The sum counts pairs."""
    places = np.arange(ordered.shape[-1])
    starts = np.diff(ordered, prepend=-np.inf) > rounding
    return np.asarray(places - np.maximum.accumulate(np.where(starts, places, 0), axis=-1))


def count_pairs(tied_with_next: Mask) -> int:
    """The tied pairs in sorted values, or in each row of a table of them, from their neighbours."""
    links = np.flatnonzero(tied_with_next)
    if not len(links):
        return 0
    links += links // tied_with_next.shape[-1]  # A gap between rows ends any tie.
    runs = np.diff(np.flatnonzero(np.diff(links, prepend=-2) > 1), append=len(links))
    return int((runs * (runs + 1) // 2).sum())


def by_design_point(x: Array, values: Array) -> tuple[Ints, Mask]:
    """The order by design point and then by value, and whether each next row has the same point."""
    # A column without ties settles the order at the cost of one sort.
    order = np.argsort(x[:, -1])
    if not np.diff(x[order, -1]).all():
        order = np.lexsort([values, *x.T])
    return order, np.asarray((x[order[1:]] == x[order[:-1]]).all(axis=1))


def first_copies(x: Array, y: Array) -> Ints:
    """For each row, the first that has the same regressors and response."""
    order, same_point = by_design_point(x, y)
    starts = np.r_[True, ~same_point | (np.diff(y[order]) != 0)]
    first = np.empty_like(order)
    first[order] = order[starts][np.cumsum(starts) - 1]
    return first


def has_tied_sums(sums: PairSums, low: float, high: float, level: float, scale: float) -> bool:
    """Whether ties are common among the sums from `low` to `high`, with one more on each side."""
    tolerance = 2 * rounding_error(level, scale) + _NEAR_TIE * scale
    first = max(sums.count(sums.cuts(low - tolerance).below) - 1, 0)
    last = min(sums.count(sums.cuts(high + tolerance).upto), sums.size - 1)
    if last - first > _MOST_SUMS_A_POINT * (len(sums.a) + len(sums.b)):
        return True
    band = sums.band(first, last)
    places = np.arange(first, last + 1) - sums.count(band.start)
    between = np.r_[band.low, sums.listed(band)].take(places + 1, mode="clip")
    return len(between) - count_distinct(between, tolerance) > max(_TIED_SHARE * len(between), 1)


# Responses so far from the rest, such as fill values, that only their ranks matter.
#
# While no residual crosses a gap between the responses, the gap's width adds a constant to the
# dispersion. So a narrower gap has the same minimiser, and does not cost the search its digits.

#: In spreads of the response: far beyond ordinary fitted values, at a cost of only four digits.
_WIDTH = 1e4
#: The midpoint of minimisers that reach across a gap spans half of it, so a fit must span less.
_CLEARANCE = 0.25


class Narrowed(NamedTuple):
    """The response with its widest gaps narrowed to `width`, and its middle left in place."""

    y: Array
    width: float

    def holds_for(self, fitted: Array) -> Mask:
        """For each row of fitted values, whether they leave the narrowed gaps open."""
        return np.asarray(np.ptp(fitted, axis=-1) < _CLEARANCE * self.width)


def narrowed(y: Array) -> Narrowed | None:
    """None if the response has no gap to narrow."""
    width = _WIDTH * spread(y)
    if not 0 < width < np.ptp(y):
        return None
    order = np.argsort(y)
    ordered, middle = y[order], len(y) // 2
    gaps = np.diff(ordered)
    if not len(wide := np.flatnonzero(gaps > 2 * width)):
        return None
    gaps[wide] = width
    low, high = wide[wide < middle].max(initial=-1) + 1, wide[wide >= middle].min(initial=len(gaps))
    ordered[:low] = ordered[low] - np.cumsum(gaps[:low][::-1])[::-1]
    ordered[high + 1 :] = ordered[high] + np.cumsum(gaps[high:])
    return Narrowed(ordered[np.argsort(order)], width)
