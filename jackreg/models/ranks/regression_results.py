"""Rank regression with jackknife standard errors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jackreg.core.arrays import Array
from jackreg.loader import saved_as
from jackreg.models.ranks.regression_fit import RankOutcome
from jackreg.progress import watch_members
from jackreg.report.coefficients import Additions
from jackreg.results.estimate import JackknifeEstimate, PredictingEstimate
from jackreg.results.nonlinear import FixedDeletions
from jackreg.results.nonlinear_jackknife import Jackknifed


@watch_members
@saved_as("RankRegressionResults")
class RankRegressionResults(JackknifeEstimate, PredictingEstimate, FixedDeletions):
    """A regression fitted by ranks, as ``jackreg.rank_regression(...).fit()`` returns it.

    The slopes minimise Jaeckel's *dispersion*, which is the sum of the residuals, each multiplied
    by a score that grows with its rank. That resists outliers in the response. The intercept is the
    median residual. Standard errors come from the jackknife, which for the intercept uses a
    smoothed change, since the plain jackknife fails for a median.

    Attributes
    ----------
    dispersion : float
        The dispersion at its minimum. For n rows, the scores have a mean of 0 and a sum of squares
        of n + 1.
    """

    # Results of format 1 have neither.
    _smoothed: Array | None = None
    _noun = "unit"

    def __init__(self, model: Any, outcome: RankOutcome) -> None:
        self._model, self.dispersion = model, outcome.dispersion
        self._smoothed, self._noun = outcome.smoothed, outcome.noun
        super().__init__(outcome)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted value of each row of the data, which is what `predict()` gives."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The residual of each row of the data, which is its response less its fitted value."""
        return self._model.endog - self.predict()

    def _jackknifed(self) -> Jackknifed:
        return Jackknifed.plain(
            self,
            self._noun,
            notes=[
                *self._other_notes,
                "The delta method uses the coefficients' jackknife covariance.",
            ],
            smoothed=self._smoothed,
            unknown_along=self._move_of_intercept() if self._smoothed is None else None,
        )

    def _move_of_intercept(self) -> Array:
        """The change of coefficients that raises every fitted value by about a standard error."""
        x, basis = self._model.exog, self._distribution.estimable.basis
        size = np.linalg.norm(self._distribution.root) / len(x) ** 0.5
        return np.asarray(size * basis @ (x @ basis).sum(axis=0))

    def _additions(self, alpha: float) -> Additions:
        return Additions([], [])
