"""The Hodges-Lehmann estimate with all its leave-one-out values, in O(n) memory."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jackreg.core.arrays import Array, Ints
from jackreg.core.ranks.pair_sums import Band, PairSums, enumerated
from jackreg.core.ranks.ties import rounding_error, spread, tied_with_earlier

#: Up to this n, the exact signed-rank distribution is quick: it takes about n^3 / 4 operations.
EXACT_SIGNED_RANK = 1000
#: Up to this m^2 n, the exact rank-sum distribution is quick, even in whole numbers.
EXACT_RANK_SUM = 10**7
#: A tail probability that equals alpha / 2 on paper may be rounded below it by this share.
_CDF_ROUNDING = 1e-12


def pair_sums(x: Array, y: Array | None) -> tuple[PairSums, float]:
    """For sorted samples: the sums whose median is the estimate, and the factor they need."""
    return (PairSums(x), 0.5) if y is None else (PairSums(x, -y[::-1]), 1.0)


def _middle(size: int) -> list[int]:
    return sorted({(size - 1) // 2, size // 2})


def _without_rows(a: Array, b: Array, band: Band, listed: Array, offset: int, size: int) -> Array:
    """For each a_i, the median of the `size` sums that do not involve it.

    `offset` sums are at or below the band. Row i's own sums among them lower that count, and each
    of its own sums in the band that lies on the way moves the median one place up.
    """
    sizes = band.stop - band.start
    rows, places = enumerated(sizes)
    row_sums = a[rows] + b[band.start[rows] + places]
    medians = []
    for rank in _middle(size):
        target = rank - offset + band.start
        beyond = np.flatnonzero(row_sums > listed.take(target[rows] + places, mode="clip"))[::-1]
        passed = sizes.copy()
        passed[rows[beyond]] = places[beyond]  # Reversed, so that a row's first one stays.
        medians.append(np.where(target < 0, band.low, listed.take(target + passed, mode="clip")))
    return np.asarray((medians[0] + medians[-1]) / 2)


def leave_one_out(x: Array, y: Array | None) -> tuple[float, Array]:
    """For sorted samples: the estimate, and its value without each x and then each y."""
    sums, factor = pair_sums(x, y)
    most = max(len(sums.a), len(sums.b))
    band = sums.band((sums.size - most - 1) // 2, min((sums.size + most) // 2 + 1, sums.size - 1))
    listed, offset = sums.listed(band), sums.count(band.start)
    middle = [sums.pick(band, listed, rank) for rank in _middle(sums.size)]
    deleted = _without_rows(sums.a, sums.b, band, listed, offset, sums.size - len(sums.b))
    if y is not None:
        transposed = PairSums(sums.b, sums.a)
        start = transposed.cuts(band.low).upto
        band = band._replace(start=start, stop=np.maximum(start, transposed.cuts(band.high).below))
        of_y = _without_rows(sums.b, sums.a, band, listed, offset, sums.size - len(x))
        deleted = np.r_[deleted, of_y[::-1]]
    return factor * (middle[0] + middle[-1]) / 2, factor * deleted


def signed_rank_cdf(n: int) -> Array:
    mass = np.zeros(n * (n + 1) // 4 + 1)
    mass[0] = 1
    for rank in range(1, n + 1):
        mass[rank:] += mass[: max(len(mass) - rank, 0)].copy()
        mass /= 2
    return np.cumsum(mass)


def rank_sum_cdf(m: int, n: int) -> Array:
    """From the Gaussian binomial coefficient, in whole numbers since the recurrence cancels."""
    size = m * n // 2 + 1
    ways: Ints = np.zeros(size, dtype=object)
    ways[0] = 1
    for k in range(1, m + 1):
        ways[n + k :] -= ways[: max(size - n - k, 0)].copy()
        padded = np.concatenate([ways, np.zeros(-size % k, dtype=object)])
        ways = np.cumsum(padded.reshape(-1, k), axis=0).ravel()[:size]
    return np.asarray(np.cumsum(ways) / special.comb(m + n, m, exact=True), dtype=float)


def tail_count(sizes: list[int], alpha: float) -> int:
    """The least k with P(statistic <= k) >= alpha / 2. The limits are the k-th from each end.

    The null distribution is exact where that is quick, and beyond that it is normal, with a
    continuity correction.
    """
    m, n = min(sizes), max(sizes)
    if len(sizes) == 1:
        cdf = signed_rank_cdf(n) if n <= EXACT_SIGNED_RANK else None
        mean, variance = n * (n + 1) / 4, n * (n + 1) * (2 * n + 1) / 24
    else:
        cdf = rank_sum_cdf(m, n) if m * m * n <= EXACT_RANK_SUM else None
        mean, variance = m * n / 2, m * n * (m + n + 1) / 12
    if cdf is not None:
        return int(np.searchsorted(cdf, alpha / 2 * (1 - _CDF_ROUNDING)))
    return max(int(np.ceil(mean - 0.5 + special.ndtri(alpha / 2) * variance**0.5)), 0)


# Wilcoxon's signed-rank and rank-sum tests of a centre or a shift of zero.


class WilcoxonTest(NamedTuple):
    """A two-sided p-value. It is exact if the data are `small` and not `tied`.

    Attributes
    ----------
    small : whether the exact null distribution of untied data is quick to compute
    tied : whether ranks are shared, or a single sample holds a zero
    """

    pvalue: float
    small: bool
    tied: bool


def wilcoxon_test(samples: list[Array]) -> WilcoxonTest:
    """The signed-rank test of one sorted sample, or the rank-sum test of two."""
    pooled = np.concatenate(samples)
    rounding = rounding_error(float(np.median(pooled)), spread(pooled))
    if len(samples) == 1:
        sizes = _with_exact_ties(np.append(np.abs(pooled), 0), rounding)[:-1]
        return _signed_rank(np.sign(pooled) * sizes)
    return _rank_sum(*np.split(_with_exact_ties(pooled, rounding), [len(samples[0])]))


def _with_exact_ties(values: Array, rounding: float) -> Array:
    """Give values that differ by rounding alone the least value among them."""
    order = np.argsort(values, kind="stable")
    ordered, tied = values[order], np.empty(len(values))
    tied[order] = ordered[np.arange(len(values)) - tied_with_earlier(ordered, rounding)]
    return tied


def _wins(x: Array, y: Array) -> float:
    """The number of pairs with x > y, where a tie counts as a half. `y` is sorted."""
    return float(np.searchsorted(y, x, "left").sum() + np.searchsorted(y, x, "right").sum()) / 2


def _tie_term(x: Array, y: Array) -> float:
    """The sum of t^3 - t over the sizes t of the ties in the pooled sample."""
    sizes = np.unique(np.concatenate([x, y]), return_counts=True)[1].astype(float)
    return float(np.sum(sizes**3 - sizes))


def _exact(cdf: Array, statistic: float, most: float) -> float:
    """For a statistic that is symmetric on 0 to `most`, from the lower half of its cdf."""
    return min(2 * float(cdf[int(min(statistic, most - statistic))]), 1.0)


def _normal(statistic: float, most: float, variance: float) -> float:
    """The normal approximation, with the continuity correction that the interval has."""
    gap = abs(statistic - most / 2) - 0.5
    return 1.0 if gap <= 0 else float(2 * special.ndtr(-gap / variance**0.5))


def _signed_rank(x: Array) -> WilcoxonTest:
    above, below = x[x > 0], -x[x < 0][::-1]
    n, ties = len(above) + len(below), _tie_term(above, below)
    statistic, most = _wins(above, below) + len(above) * (len(above) + 1) / 2, n * (n + 1) / 2
    small, tied = len(x) <= EXACT_SIGNED_RANK, ties > 0 or n < len(x)
    if small and not tied:
        return WilcoxonTest(_exact(signed_rank_cdf(n), statistic, most), small, tied)
    variance = n * (n + 1) * (2 * n + 1) / 24 - ties / 48
    return WilcoxonTest(_normal(statistic, most, variance), small, tied)


def _rank_sum(x: Array, y: Array) -> WilcoxonTest:
    m, n = sorted([len(x), len(y)])
    statistic, ties = _wins(x, y), _tie_term(x, y)
    small, tied = m * m * n <= EXACT_RANK_SUM, ties > 0
    if small and not tied:
        return WilcoxonTest(_exact(rank_sum_cdf(m, n), statistic, m * n), small, tied)
    variance = m * n / 12 * (m + n + 1 - ties / ((m + n) * (m + n - 1)))
    return WilcoxonTest(_normal(statistic, m * n, variance), small, tied)
