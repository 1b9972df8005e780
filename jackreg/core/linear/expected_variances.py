"""Exact expectations of the variance estimators on a fixed design (Hinkley, section 2)."""

import numpy as np

from jackreg.core.arrays import Array, squares
from jackreg.core.linear.high_leverage import HEAVY
from jackreg.core.linear.influence import RowEffects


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
    inflation = np.divide(1, rows.one_minus_w, out=np.zeros(n), where=rows.one_minus_w > 0)
    heavy = np.flatnonzero(rows.one_minus_w < 1 - HEAVY)
    light_inflation = np.where(rows.one_minus_w < 1 - HEAVY, 0, inflation)
    # The steps sum to -drift'e, for errors e.
    drift = q * light_inflation[:, None] - q @ sandwich(q, light_inflation)
    # Near leverage 1 those differences cancel, so take the columns of I - H themselves.
    residual_maker = -q @ q[heavy].T
    residual_maker[heavy, np.arange(len(heavy))] = rows.one_minus_w[heavy]
    squared_resid[heavy] = variances @ np.square(residual_maker)
    drift += (residual_maker * inflation[heavy]) @ q[heavy]
    uncentred = sandwich(q, squared_resid * inflation**2)
    expected = {
        "nonrobust": np.eye(rank) * squared_resid.sum() / (n - rank),
        "jk-balanced": (n - 1) / n * (uncentred - sandwich(drift, variances) / n),
        "jk-weighted": n / (n - rank) * sandwich(q, squared_resid),
        "jk-delete-d": sandwich(q, squared_resid * inflation),
        "jk-adjusted": uncentred,
    }
    return true, sandwich(q + (n - 1) / n * drift, variances), expected
