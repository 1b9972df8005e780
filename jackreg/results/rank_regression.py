"""Rank regression with jackknife standard errors."""

from typing import Any

import pandas as pd

from jackreg.analysis.estimators.rank_fit import RankOutcome
from jackreg.report.coefficients import Additions
from jackreg.results.estimate import JackknifeEstimate
from jackreg.results.predicting import PredictingEstimate


class RankRegressionResults(JackknifeEstimate, PredictingEstimate):
    """Slopes that minimise Jaeckel's dispersion, and the median residual as the intercept.

    Attributes
    ----------
    dispersion : float
        The minimum: the sum of score x residual, with scores of mean 0 and sum of squares n + 1.
    """

    def __init__(self, model: Any, outcome: RankOutcome) -> None:
        self._model, self.dispersion = model, outcome.dispersion
        super().__init__(outcome)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted value of each row."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less the fitted value."""
        return self._model.endog - self.predict()

    def _additions(self, alpha: float) -> Additions:
        return Additions([], [])
