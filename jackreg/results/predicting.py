"""Estimates of a linear predictor's coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jackreg.aliases import NewData, Vector
from jackreg.progress import watch_members
from jackreg.results.estimate import Estimate
from jackreg.statsmodels_adapter.data import model_data


@watch_members
class PredictingEstimate(Estimate):
    """An estimate that keeps the statsmodels model which read its formula or arrays."""

    _model: Any

    def predict(self, exog: NewData | None = None) -> Vector:
        """Predict the response from the estimated coefficients.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The rows to predict: a frame of the formula's variables, or for a model made from
            arrays, the columns of the design. The default is the rows of the fit.

        Returns
        -------
        Series or ndarray
            A value for each row, in a Series if both the model and the rows are labelled. It is NaN
            where collinear columns leave the prediction undetermined.

        Examples
        --------
        >>> res = jackreg.rank_regression("y ~ x", jackreg.datasets.miller()).fit()
        >>> print(res.predict(jackreg.datasets.miller().head(2)).round(2).tolist())
        [2.21, 4.24]
        """
        design, index = model_data.design_for(self._model, exog)
        values = design @ self._params
        values[self._distribution.estimable.is_aliased(design)] = np.nan
        return pd.Series(values, index) if self._labels.pandas and index is not None else values
