"""The jackknife after a bootstrap (Efron, 1992; Wang, Rao and Shao, 1997).

`replicates` is resamples x parameters, with NaN where a resample could not estimate one.
`absences` holds the packed bits of `Resamples.absences`.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from jackreg.core.arrays import CANCELLATION, WORKSPACE, Array, Ints, Mask, ceil_div, spans

Quantity = Callable[[Array], Array]
#: This many random subsets give a variance to about 7%, which is enough for a noise level.
_SUBSAMPLES = 400
#: The accepted chance that fewer than two resamples lack some unit.
_UNCOVERED_CHANCE = 0.01
#: Fewer resamples than this cover any number of units that fits in memory.
_MOST_TO_COVER = 400


class WholeMoments(NamedTuple):
    """Each column's count, its mean, and its deviations with 0 for the missing ones."""

    counts: Array
    mean: Array
    deviations: Array


def lacking(absences: Ints, n: int) -> Iterator[tuple[slice, Mask]]:
    """Blocks of units, each with its resamples x units table of absences."""
    for span in spans(n, 8 * max(WORKSPACE // (2 * len(absences)), 1)):
        packed = absences[:, span.start // 8 : ceil_div(span.stop, 8)].astype(np.uint8, copy=False)
        yield span, np.unpackbits(packed, axis=1, count=span.stop - span.start).astype(bool)


def absence_counts(absences: Ints, n: int) -> Ints:
    """B_i: for each unit, the number of resamples that lack it."""
    return np.concatenate([absent.sum(axis=0) for _, absent in lacking(absences, n)])


def known_quantile(level: float | Sequence[float], replicates: Array) -> Array:
    """Each column's quantile, over the resamples that could estimate it."""
    if not np.isnan(replicates).any():
        return np.asarray(np.quantile(replicates, level, axis=0))
    columns = [own[~np.isnan(own)] for own in replicates.T]
    return np.array([np.quantile(own if len(own) else [np.nan], level) for own in columns]).T


def whole_moments(replicates: Array) -> WholeMoments:
    valid = ~np.isnan(replicates)
    count = valid.sum(axis=0)
    mean = np.nansum(replicates, axis=0) / np.where(count > 0, count, np.nan)
    return WholeMoments(count, mean, np.where(valid, replicates - mean, 0))


def deleted_moments(replicates: Array, absences: Ints, n: int) -> tuple[Array, Array, Array]:
    """Units x parameters: B_i, and the mean and sd (divisor B_i) of the resamples without i."""
    _, center, deviations = whole_moments(replicates)
    terms = np.hstack([~np.isnan(replicates), deviations, deviations**2])
    counts, means, spreads = np.empty((3, n, replicates.shape[1]))
    for span, absent in lacking(absences, n):
        counts[span], first, second = np.hsplit(absent.T.astype(float) @ terms, 3)
        sizes = np.where(counts[span] > 0, counts[span], np.nan)
        mean, square = first / sizes, second / sizes
        variance = square - mean**2
        # Without a gross outlier, the rest lie far from the centre and the subtraction cancels.
        for i, j in np.argwhere(variance < CANCELLATION * square):
            variance[i, j] = np.nanvar(replicates[absent[:, i], j])
        means[span], spreads[span] = center + mean, np.sqrt(variance)
    return counts, means, spreads


def deleted_values(
    quantity: Callable[[Array, int], Array], replicates: Array, absences: Ints, n: int, width: int
) -> Array:
    """Any quantity of the resamples without each unit, and NaN where there are none."""
    values = np.full((n, width), np.nan)
    for span, absent in lacking(absences, n):
        for unit, lacks_unit in enumerate(np.ascontiguousarray(absent.T), span.start):
            if lacks_unit.any():
                values[unit] = quantity(replicates[lacks_unit], unit)
    return values


def _sum(terms: Array) -> Array:
    """(n-1)/n times a sum over units. A unit with no value counts as the mean of the others."""
    known = (~np.isnan(terms)).sum(axis=0)
    return np.asarray(
        (len(terms) - 1) * np.nansum(terms, axis=0) / np.where(known > 1, known, np.nan)
    )


def _deviations(values: Array) -> Array:
    return np.asarray(values - whole_moments(values).mean)


def weighted_jab(deleted: Array, weights: Array | float = 1.0, *, printed: bool = False) -> Array:
    """JAB, or WJAB with weights on the deviations or (as equation 6 is printed) on the values."""
    deviations = _deviations(weights * deleted) if printed else weights * _deviations(deleted)
    return np.sqrt(_sum(deviations**2))


def unit_weights(counts: Array, *, shrunk: bool) -> Array:
    """Equations (7) and (9)."""
    total = counts.mean(axis=0)
    if shrunk:
        total = total + len(counts)
    return np.asarray(counts / np.where(total > 0, total, np.nan))


def noise(counts: Array, totals: Array, variance: Array) -> Array:
    """The Monte Carlo part of JAB^2, for a quantity whose estimate from B draws has variance/B."""
    return _sum(variance * (1 / np.where(counts > 0, counts, np.nan) - 1 / np.maximum(totals, 1)))


def variance_of_se(replicates: Array) -> Array:
    count, _, deviations = whole_moments(replicates)
    count = np.where(count > 1, count, np.nan)
    second, fourth = (np.sum(deviations**power, axis=0) / count for power in (2, 4))
    return np.asarray((fourth - second**2) / np.where(second > 0, 4 * second, np.inf))


def variance_by_subsampling(quantity: Quantity, replicates: Array, size: int) -> Array:
    """The same for any quantity, from subsets of the resamples that are chosen by chance alone."""
    total = len(replicates)
    size = int(np.clip(size, 1, total - 1))
    rng = np.random.default_rng(0)
    values = [
        quantity(replicates[rng.choice(total, size, replace=False)]) for _ in range(_SUBSAMPLES)
    ]
    return np.asarray(np.var(values, axis=0, ddof=1) / (1 / size - 1 / total))


def resamples_to_cover(n: int) -> int:
    """The resamples after which, with probability 0.99, two or more lack each unit."""
    counts = np.arange(2, _MOST_TO_COVER)
    uncovered = n * stats.binom.cdf(1, counts, (1 - 1 / n) ** n)
    return int(counts[np.argmax(uncovered < _UNCOVERED_CHANCE)])
