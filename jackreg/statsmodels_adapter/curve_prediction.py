"""Predictions of a fit that is no statsmodels model, in the form of statsmodels' own."""

from typing import Any

import numpy as np
from statsmodels.regression._prediction import PredictionResults

from jackreg.core.arrays import Array
from jackreg.core.distribution import Distribution
from jackreg.statsmodels_adapter.prediction import AdjustedPrediction


def by_delta_method(
    mean: Array,
    gradient: Array,
    distribution: Distribution,
    *,
    var_resid: Array,
    df_resid: float,
    index: Any,
) -> PredictionResults:
    """Each prediction is referred to the distribution that its gradient has as a contrast."""
    known = np.asarray(np.isfinite(gradient).all(axis=1))
    gradient = np.where(known[:, None], gradient, 0)
    variances = np.where(known, distribution.errors(gradient) ** 2, np.nan)
    kind = PredictionResults if distribution.adjustment is None else AdjustedPrediction
    result = kind(mean, variances, var_resid, df=distribution.df, dist="t", row_labels=index)
    if distribution.adjustment is not None:
        # A prediction with a gradient of zero has no K, and needs none.
        flat, (df, scale) = ~gradient.any(axis=1), distribution.reference(gradient)
        df, scale = np.where(flat, distribution.df, df), np.where(flat, 1.0, scale)
        result.df, result.scale_adjusted, result.df_resid = df, scale, df_resid
        result.dist_args = (df, 0, 1 / scale)
    return result
