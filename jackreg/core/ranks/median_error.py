"""The variance of the median residual, for which the delete-one jackknife is inconsistent."""

import numpy as np
from scipy import stats

from jackreg.core.arrays import Array

#: The median's jackknife keeps n^0.6 residuals: a number that grows, and a share that vanishes.
_KEPT_POWER = 0.6


def kept_for_median(n: int) -> int:
    """The odd number of residuals that the intercept's delete-d jackknife keeps."""
    return max(2 * int(n**_KEPT_POWER / 2) + 1, 3) if n > 3 else 1


def median_variance(values: Array) -> float:
    """The exact delete-d jackknife variance of the median, from the hypergeometric distribution."""
    n, kept = len(values), kept_for_median(len(values))
    chance = stats.nhypergeom.pmf(np.arange(n) - kept // 2, n, n - kept, kept // 2 + 1)
    ordered = np.sort(values)
    return float(kept / (n - kept) * chance @ (ordered - chance @ ordered) ** 2)
