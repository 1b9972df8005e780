"""Order statistics of all sums a_i + b_j, without listing them.

Every comparison is made on the sum as floating point rounds it. Rounding is monotone, so each
row of sums stays sorted, and the results equal those of listing and sorting all pairs.
"""

from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import Array, Ints

#: A rounded guess is seldom off by more places than this. Bisection settles the rest.
_CORRECTIONS = 3
#: This many sums are so quick to sort that a band may hold them spare, and a sample has as many.
_FEW_SUMS = 2000
#: A band may also hold a spare sum for every so many points, which keeps the memory O(n).
_POINTS_PER_SPARE_SUM = 4
#: A sample of the band takes a sum for every so many points, and so costs less than a count.
_POINTS_PER_SAMPLED_SUM = 8
#: Times the root of a sample's size, this is at least three standard deviations of a rank in it.
_MARGIN = 1.5


def bisect(a: Array, b: Array, t: float, low: Ints, high: Ints, *, strict: bool) -> Ints:
    """For each a_i, how many sums are below (or at most) t, given that it is low to high."""
    low, high = low.copy(), high.copy()
    while len(rows := np.flatnonzero(low < high)):
        middle = (low[rows] + high[rows]) // 2
        sums = a[rows] + b[middle]
        passed = sums < t if strict else sums <= t
        low[rows[passed]], high[rows[~passed]] = middle[passed] + 1, middle[~passed]
    return low


def enumerated(sizes: Ints) -> tuple[Ints, Ints]:
    """For consecutive runs of these sizes: each entry's run, and its place in the run."""
    rows = np.repeat(np.arange(len(sizes)), sizes)
    return rows, np.arange(len(rows)) - (np.cumsum(sizes) - sizes)[rows]


class Band(NamedTuple):
    """The sums strictly between `low` and `high`: columns start to stop of each row."""

    low: float
    high: float
    start: Ints
    stop: Ints


class Cuts(NamedTuple):
    """For each a_i, the numbers of all b_j with a sum below some value, and at most that value."""

    below: Ints
    upto: Ints


class PairSums:
    """The sums of sorted `a` and sorted `b`; or, without `b`, of a_i + a_j for i <= j."""

    def __init__(self, a: Array, b: Array | None = None) -> None:
        self.a, self.b = a, a if b is None else b
        self._diagonal = np.arange(len(a)) if b is None else None
        self.size = len(a) * (len(a) + 1) // 2 if b is None else len(a) * len(b)
        # Counting runs over the distinct values, so ties make it cheaper.
        rows, self._columns = _runs(self.a), _runs(self.b)
        self._a, self._repeats = self.a[rows[:-1]], np.diff(rows)
        self._b = np.r_[-np.inf, self.b[self._columns[:-1]], np.inf]

    def _settle(self, a: Array, t: float, guess: Ints, *, strict: bool) -> Ints:
        """Correct counts of distinct sums that t - a_i, being rounded, may have got wrong."""
        b, below = self._b, np.less if strict else np.less_equal
        rows = np.arange(0)
        for attempt in range(_CORRECTIONS):
            checked = rows if attempt else slice(None)
            too_few = below(a[checked] + b[1:][guess[checked]], t)
            too_many = ~below(a[checked] + b[guess[checked]], t)
            move = too_few.view(np.int8) - too_many
            wrong = np.flatnonzero(move)
            rows = rows[wrong] if attempt else wrong
            guess[rows] += move[wrong]
            if not len(rows):
                return guess
        zeros = np.zeros(len(rows), dtype=np.intp)
        guess[rows] = bisect(a[rows], b[1:], t, zeros, zeros + len(b) - 2, strict=strict)
        return guess

    def cuts(self, t: float) -> Cuts:
        """Where t falls in each row of sums."""
        a = self._a
        if np.isinf(t):
            cut = np.full(len(self.a), len(self.b) if t > 0 else 0)
            return Cuts(cut, cut)
        guess = np.searchsorted(self._b[1:-1], t - a[::-1])[::-1].copy()
        below = self._settle(a, t, guess, strict=True)
        upto, tied = below.copy(), np.flatnonzero(a + self._b[1:][below] == t)
        upto[tied] = self._settle(a[tied], t, below[tied] + 1, strict=False)
        return Cuts(self._expand(below), self._expand(upto))

    def _expand(self, cut: Ints) -> Ints:
        cut = cut if len(self._columns) > len(self.b) else self._columns[cut]
        return cut if len(self._a) == len(self.a) else np.repeat(cut, self._repeats)

    def _from_diagonal(self, cut: Ints) -> Ints:
        """The same columns, without those left of the diagonal."""
        return cut if self._diagonal is None else np.maximum(cut, self._diagonal)

    def count(self, cut: Ints) -> int:
        n = 0 if self._diagonal is None else len(self.a)
        return int(self._from_diagonal(cut).sum()) - n * (n - 1) // 2

    def band(self, first: int, last: int) -> Band:
        """Bracket the ranks `first` to `last`, counted from 0, with few other sums inside.

        A sum of such a rank lies in the band, or else equals one of its two ends. Each round
        takes new ends from a sample of the band, so ties and tails do not matter.
        """
        n = len(self.a) + len(self.b)
        low, high = -np.inf, np.inf
        start, stop = self.cuts(low).below, self.cuts(high).below
        before, until = 0, self.size
        spare = n // _POINTS_PER_SPARE_SUM + _FEW_SUMS
        sample_size = max(n // _POINTS_PER_SAMPLED_SUM, _FEW_SUMS)
        rng = None
        while until - before > min(last + 1, until) - max(first, before) + spare:
            if until <= before:
                break
            if rng is None:
                rng = np.random.default_rng(0)
            sample = self._sample(rng, start, stop, min(sample_size, until - before))
            margin, pivots = _MARGIN * len(sample) ** 0.5, set()
            for rank, side, wanted in ((first, -1, first >= before), (last, 1, last < until)):
                place = (rank - before) / (until - before) * len(sample) + side * margin
                if wanted:
                    pivots.add(float(sample[int(np.clip(place, 0, len(sample) - 1))]))
            for t in sorted(pivots):
                below, upto = self.cuts(t)
                fewer, at_most = self.count(below), self.count(upto)
                if fewer <= first and t > low:
                    low, start, before = t, upto, at_most
                if at_most > last and t < high:
                    high, stop, until = t, below, fewer
        return Band(low, high, start, np.maximum(start, stop))

    def _sample(self, rng: np.random.Generator, start: Ints, stop: Ints, size: int) -> Array:
        stop = self._from_diagonal(stop)
        ends = np.cumsum(stop - self._from_diagonal(start))
        places = (np.arange(size) + rng.random(size)) * (int(ends[-1]) / size)
        chosen = np.minimum(places.astype(np.int64), ends[-1] - 1)
        rows = np.searchsorted(ends, chosen, side="right")
        return np.sort(self.a[rows] + self.b[stop[rows] - (ends[rows] - chosen)])

    def listed(self, band: Band) -> Array:
        """The band's sums in order, and then its upper end."""
        start = self._from_diagonal(band.start)
        rows, places = enumerated(self._from_diagonal(band.stop) - start)
        return np.append(np.sort(self.a[rows] + self.b[start[rows] + places]), band.high)

    def pick(self, band: Band, listed: Array, rank: int) -> float:
        place = rank - self.count(band.start)
        return band.low if place < 0 else float(listed[min(place, len(listed) - 1)])

    def order_statistic(self, rank: int) -> float:
        band = self.band(rank, rank)
        return self.pick(band, self.listed(band), rank)


def _runs(values: Array) -> Ints:
    """Where each run of equal values starts, and then the length."""
    return np.flatnonzero(np.r_[True, values[1:] != values[:-1], True])
