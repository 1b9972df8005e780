"""All that a summary asks of the rows, from one pass over them."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import CANCELLATION, Array, squares
from jackreg.core.linear.batches import SingleRows
from jackreg.core.linear.units import RowUnits


class Survey(NamedTuple):
    """For each row, the residual and the leverage. The rest has an entry for each coefficient.

    Attributes
    ----------
    weighted, delete_one : the standard errors of those jackknives, with their default options
    effective_count : the number of equal rows that would carry the coefficient as these do
    """

    resid: Array
    leverage: Array
    weighted: Array
    delete_one: Array
    effective_count: Array


def _sums(directions: Array, batch: SingleRows) -> tuple[Array, Array, list[tuple[Array, Array]]]:
    shares, squared = batch.shares(directions), np.square(batch.resid)
    variances = np.stack([squared, squared / (1 - batch.leverage)]) @ shares
    return variances, squares(shares.T), [(batch.resid, batch.leverage)]


def survey(units: RowUnits) -> Survey | None:
    """None where heavy rows, aliased columns or a nearly exact fit need more care."""
    fit = units.solution
    if units.heavy or not fit.estimable.complete or fit.is_exact:
        return None
    lengths = np.sqrt(squares(fit.basis))
    variances, shares, pieces = units.reduce_all(partial(_sums, fit.basis / lengths[:, None]))
    if variances.min() < CANCELLATION * fit.sigma**2:
        return None
    resid, leverage = map(np.concatenate, zip(*pieces, strict=True))
    weighted, delete_one = np.sqrt(variances) * lengths
    factor = fit.nobs / (fit.nobs - fit.rank)
    return Survey(resid, leverage, weighted * factor**0.5, delete_one, 1 / shares)
