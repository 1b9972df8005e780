"""Rank regression with jackknife standard errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jackreg.core.arrays import Array
from jackreg.engine.notes import description_of
from jackreg.inputs.labels import UnitLabels
from jackreg.loader import saved_as
from jackreg.models.ranks.regression_fit import RankOutcome
from jackreg.progress import watch_members
from jackreg.report.coefficients import Additions
from jackreg.results.estimate import JackknifeEstimate, PredictingEstimate
from jackreg.results.nonlinear import NonlinearEstimate
from jackreg.results.nonlinear_jackknife import Jackknifed, function_of_estimate


@watch_members
@saved_as("RankRegressionResults")
class RankRegressionResults(JackknifeEstimate, PredictingEstimate):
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

    def nonlinear(
        self, func: Callable[[Any], Any], *, vectorized: bool = False
    ) -> NonlinearEstimate:
        """Jackknife a function of the coefficients, such as the ratio of two effects.

        The standard error uses the literal slopes without each unit, and the smoothed intercept
        that `bse` uses. The degrees of freedom are small if a few units carry the function.
        For a linear function, the test and the interval are those of `t_test`.

        Parameters
        ----------
        func : callable
            Takes the coefficients as `params` has them. Returns a number, a vector, a dict or a
            Series.
        vectorized : bool, default False
            If True, `func` takes a deletions x coefficients table, and returns a value or a row
            for each deletion.

        Returns
        -------
        NonlinearEstimate
            Its `params` is ``func(params)``. Its `params_deleted`, pseudo-values and `bias` come
            from the literal refits.

        Examples
        --------
        >>> res = jackreg.rank_regression("y ~ x", jackreg.datasets.enlarger()).fit()
        >>> print(res.nonlinear(lambda b: -b["Intercept"] / b["x"]).params.round(3))
        0.288
        """
        assert self._index is not None
        fit = Jackknifed(
            params=self._params,
            distribution=self._distribution,
            labels=self._labels,
            units=UnitLabels(self._noun, self._index),
            center=self._params,
            deleted=self._deleted,
            usual_root=self._distribution.root,
            description=description_of(self._notes),
            notes=[
                *self._other_notes,
                "The delta method uses the coefficients' jackknife covariance.",
            ],
            smoothed=self._smoothed,
            unknown_along=self._move_of_intercept() if self._smoothed is None else None,
        )
        outcome = function_of_estimate(fit, func, vectorized)
        return NonlinearEstimate._of_outcome(outcome, self._noun)

    def _move_of_intercept(self) -> Array:
        """The change of coefficients that raises every fitted value by about a standard error."""
        x, basis = self._model.exog, self._distribution.estimable.basis
        size = np.linalg.norm(self._distribution.root) / len(x) ** 0.5
        return np.asarray(size * basis @ (x @ basis).sum(axis=0))

    def _additions(self, alpha: float) -> Additions:
        return Additions([], [])
