"""Exact expectations of the variance estimators on a fixed design (Hinkley, section 2)."""

import numpy as np

from jackreg.core.arrays import Array, squares
from jackreg.core.influence import RowEffects


def expectations(rows: RowEffects, variances: Array) -> tuple[Array, Array, dict[str, Array]]:
    """In coordinates: var(b), the variance of the mean pseudo-value, and each estimator's mean.

    These are (2.5), (2.7) and (2.13), extended to independent errors of any `variances`.
    """
    q = rows.q
    n, rank = q.shape

    def sandwich(left: Array, middle: Array) -> Array:
        return (left.T * middle) @ left

    true = sandwich(q, variances)
    squared_resid = variances * (1 - 2 * squares(q)) + np.sum(q @ true * q, axis=1)
    gain = np.divide(1, rows.room, out=np.zeros(n), where=rows.room > 0)
    # The steps sum to -drift'e, for errors e.
    drift = q * gain[:, None] - q @ sandwich(q, gain)
    uncentred = sandwich(q, squared_resid * gain**2)
    expected = {
        "nonrobust": np.eye(rank) * squared_resid.sum() / (n - rank),
        "jk-balanced": (n - 1) / n * (uncentred - sandwich(drift, variances) / n),
        "jk-weighted": n / (n - rank) * sandwich(q, squared_resid),
        "jk-delete-d": sandwich(q, squared_resid * gain),
        "jk-adjusted": uncentred,
    }
    return true, sandwich(q + (n - 1) / n * drift, variances), expected
