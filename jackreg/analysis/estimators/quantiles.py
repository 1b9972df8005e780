"""Telling a statistic that is made of quantiles, for which single deletions are inconsistent.

Its deletions take few values, but so do those of a proportion. So rows that move it alike are
deleted together, one more at a time. A proportion then moves by regular steps, and a quantile by
the gaps between the data.
"""

from collections.abc import Callable

import numpy as np

from jackreg.analysis.outcome import ROUNDING
from jackreg.core.arrays import Array, Ints, Mask
from jackreg.core.likelihood.estimator import quietly
from jackreg.errors import JackknifeError
from jackreg.inputs.labels import Labels

#: A median's deletions take three values at most. From this many rows on, that is no accident.
MEDIAN_VALUES, MEDIAN_ROWS = 3, 10
#: Those of a function of a few quantiles take no more than this many.
_FEW_VALUES = 12
#: So many paths of up to so many deletions are followed.
_PATHS, _PATH_LENGTH = 4, 40
#: In fewer rows a proportion too moves irregularly.
_FEWEST_ROWS = 16
#: A change between two steps is large from this share of the largest step on.
_LARGE = 0.1
_NAMES = ("median", "quantile", "percentile")

#: Gives the statistic without each row of subsets.
Without = Callable[[Ints], list[Array]]


def _is_erratic(path: Array) -> bool:
    """Whether the steps change suddenly in two places. A kink makes them do so in one."""
    steps = np.diff(path)
    changes = np.diff(steps)
    if len(changes) < 2:
        return False
    large = np.abs(changes) > _LARGE * np.abs(steps).max() + ROUNDING * abs(path[0])
    before, after = (
        np.r_[np.inf, changes[:-1] / changes[1:]],
        np.r_[changes[1:] / changes[:-1], np.inf],
    )
    sudden = np.flatnonzero(large & (np.minimum(before, after) < _LARGE))
    return bool(len(sudden) and np.ptp(sudden) > 1)


def _jumps_along(without: Without, value: Array, j: int, rows: Ints) -> bool:
    """Rows that are alike by chance, as symmetric ones are, give another path in another order."""

    def path(order: Ints) -> Array:
        counts = range(1, min(len(order), _PATH_LENGTH))
        return np.array([value[j], *(without(order[None, :count])[0][j] for count in counts)])

    try:
        with quietly():
            first = path(rows)
            if not _is_erratic(first):
                return False
            second = path(np.random.default_rng(0).permutation(rows))
    except JackknifeError:  # The statistic does not exist without so many rows.
        return False
    return bool(np.abs(first - second).max() <= ROUNDING * np.abs(first).max())


def made_of_quantiles(without: Without, value: Array, deleted: Array, labels: Labels) -> Mask:
    """For each value of a statistic, from the `deleted` values without each row."""
    found = np.zeros(len(value), dtype=bool)
    for j, column in enumerate(deleted.T):
        levels, codes, sizes = np.unique(column, return_inverse=True, return_counts=True)
        if len(levels) <= MEDIAN_VALUES and any(word in str(labels.names[j]) for word in _NAMES):
            found[j] = True
        elif 1 < len(levels) <= _FEW_VALUES and len(column) >= _FEWEST_ROWS:
            alike = (np.flatnonzero(codes == level) for level in np.argsort(-sizes)[:_PATHS])
            found[j] = any(_jumps_along(without, value, j, rows) for rows in alike)
    return found
