"""R-estimates of location and shift for any scores, with all their leave-one-out values.

The rank statistic falls in steps as the trial value passes the pair sums. One ranking at a trial
value gives it for every deletion at once, so a single search tree finds all the roots.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from jackreg.core.arrays import Array, Ints, squares
from jackreg.core.ranks.hodges_lehmann import pair_sums
from jackreg.core.ranks.pair_sums import PairSums, bisect
from jackreg.progress import progress_bar

#: The scores of a sample of the given size.
Scores = Callable[[int], Array]
#: A statistic below this share of the scores' total size is zero but for rounding.
_ROUNDING = 1e-14


class _Search(NamedTuple):
    """An interval of trial values that holds some roots.

    Attributes
    ----------
    high : its upper end
    base : each row's count of sums at its lower end
    rows, stop : the rows that have sums strictly between the ends, and where those sums stop
    wanted : the roots that lie in it
    """

    high: float
    base: Ints
    rows: Ints
    stop: Ints
    wanted: Ints


class _Statistic:
    """The statistic just above a trial value: without each point, and (last) with all of them."""

    def __init__(self, nx: int, ny: int, scores: Scores) -> None:
        self.nx, self.ny, self.rows = nx, ny, np.arange(nx)
        self.whole, fewer = scores(nx + ny), scores(nx + ny - 1)
        # A point above the deleted one drops one rank.
        self.lowered = np.r_[0, fewer]
        self.restored = np.r_[fewer, 0] - self.lowered
        self.zero = _ROUNDING * np.abs(self.whole).sum()

    def __call__(self, upto: Ints, points: Ints) -> Array:
        """`upto` counts each x's pair sums that are at most the trial value."""
        lead, weight = self.rows - upto, np.zeros(self.nx + self.ny)
        if self.ny:
            ranks = lead + self.ny
            weight[ranks] = 1
            if points[-1] >= self.nx:
                ranks = np.concatenate([ranks, np.flatnonzero(weight == 0)])
        else:
            sign = lead >> (8 * lead.itemsize - 1)  # -1 below the trial value, and else 0.
            ranks = lead ^ sign
            weight[ranks] = 2 * sign + 1
        point_ranks = ranks.take(points, mode="clip")
        first, last = point_ranks.min(), point_ranks.max()
        between = np.r_[0, np.cumsum(weight[first:last] * self.restored[first:last])]
        values = weight @ self.lowered + weight[:first] @ self.restored[:first]
        values = (
            values + between[point_ranks - first] - weight[point_ranks] * self.lowered[point_ranks]
        )
        if points[-1] == len(weight):
            values[points == len(weight)] = weight @ self.whole
        return np.asarray(values)


def _roots(
    sums: PairSums, statistic: _Statistic, points: Ints, levels: Array
) -> Iterator[tuple[Ints, float]]:
    """Yield some places among the `points`, with the root that they share, until all have one."""
    a, b = sums.a, sums.b
    rows: Ints = np.arange(len(a))
    searches = [
        _Search(
            np.inf, np.zeros_like(rows), rows, np.full_like(rows, len(b)), np.arange(len(points))
        )
    ]
    while searches:
        high, base, rows, stop, wanted = searches.pop()
        inside = base[rows] < stop
        rows, stop = rows[inside], stop[inside]
        if not len(rows):
            yield wanted, high
            continue
        start, row_values = base[rows], a[rows]
        middles = row_values + b[(start + stop) // 2]
        order = np.argsort(middles)
        weight = np.cumsum((stop - start)[order])
        t = middles[order[np.searchsorted(weight, weight[-1] / 2)]]
        if weight[-1] == len(rows):
            below, upto = start + (middles < t), start + (middles <= t)
        else:
            below = bisect(row_values, b, t, start, stop, strict=True)
            upto = bisect(row_values, b, t, below, stop, strict=False)
        counts = base.copy()
        counts[rows] = upto
        passed = statistic(counts, points[wanted]) <= levels[wanted]
        if passed.any():
            searches.append(_Search(t, base, rows, below, wanted[passed]))
        if not passed.all():
            searches.append(_Search(high, counts, rows, stop, wanted[~passed]))


def _crossings(sums: PairSums, statistic: _Statistic, points: Ints, levels: Array) -> Array:
    """For each of the sorted `points`: the sum at which its statistic falls to its level."""
    roots = np.empty(len(points))
    with progress_bar(len(points), "root") as bar:
        for places, root in _roots(sums, statistic, points, levels):
            roots[places] = root
            bar.update(len(places))
    return roots


def leave_one_out(x: Array, y: Array | None, scores: Scores) -> tuple[float, Array]:
    """For sorted samples: the estimate, and its value without each x and then each y.

    Where the statistic is zero on an interval, the value is its midpoint.
    """
    sums, factor = pair_sums(x, y)
    statistic = _Statistic(len(x), 0 if y is None else len(y), scores)
    points = np.arange(len(statistic.whole) + 1)
    # Where each point's statistic stops being positive, and where it turns negative.
    levels = np.tile([statistic.zero, -statistic.zero], len(points))
    roots = _crossings(sums, statistic, points.repeat(2), levels)
    values = factor * (roots[::2] + roots[1::2]) / 2
    return float(values[-1]), values[:-1]


def inverted_test(x: Array, y: Array | None, scores: Scores, alpha: float) -> Array:
    """For sorted samples: the limits of the values that the rank test does not reject.

    The statistic is taken as normal. The limits do not go beyond the extreme pair sums.
    """
    sums, factor = pair_sums(x, y)
    statistic = _Statistic(len(x), 0 if y is None else len(y), scores)
    n = len(statistic.whole)
    share = 1 if y is None else len(x) * len(y) / (n * (n - 1))
    critical = -special.ndtri(alpha / 2) * np.sqrt(share * squares(statistic.whole))
    limits = _crossings(sums, statistic, np.array([n, n]), np.array([critical, -critical]))
    return np.asarray(factor * np.minimum(limits, sums.a[-1] + sums.b[-1]))
