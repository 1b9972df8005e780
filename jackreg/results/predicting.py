"""Estimates of a linear predictor's coefficients."""

from typing import Any

import numpy as np
import pandas as pd

from jackreg.aliases import NewData, Vector
from jackreg.results.estimate import Estimate
from jackreg.statsmodels_adapter.data import model_data


class PredictingEstimate(Estimate):
    """An estimate that keeps the statsmodels model which read its formula or arrays."""

    _model: Any

    def predict(self, exog: NewData | None = None) -> Vector:
        """The fitted value of each row of `exog`; by default, of the data."""
        design, index = model_data.design_for(self._model, exog)
        values = design @ self._params
        values[self._distribution.estimable.is_aliased(design)] = np.nan
        return pd.Series(values, index) if self._labels.pandas and index is not None else values
