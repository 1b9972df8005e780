"""Wilcoxon's signed-rank and rank-sum tests of a centre or a shift of zero."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jackreg.core.arrays import Array
from jackreg.core.ranks.hodges_lehmann import (
    EXACT_RANK_SUM,
    EXACT_SIGNED_RANK,
    rank_sum_cdf,
    signed_rank_cdf,
)
from jackreg.core.ranks.ties import rounding_error, spread, tied_with_earlier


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
