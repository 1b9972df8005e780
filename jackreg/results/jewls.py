"""Jackknifed estimated weighted least squares (Kleijnen et al., 1987)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jackreg.aliases import Matrix, Vector
from jackreg.analysis.derived.function_of_estimate import Jackknifed, function_of_estimate
from jackreg.analysis.estimators.jewls_fit import JewlsOutcome
from jackreg.core.distribution import Distribution
from jackreg.inputs.labels import UnitLabels
from jackreg.report.coefficients import Additions
from jackreg.report.tables import Table
from jackreg.results.nonlinear import NonlinearEstimate
from jackreg.results.plotted import DeletionPlot
from jackreg.results.predicting import PredictingEstimate


class JEWLSResults(PredictingEstimate, DeletionPlot):
    """The mean pseudo-value of estimated weighted least squares, with its jackknife error.

    Attributes
    ----------
    heterogeneity : float
        The paper's H = (max s^2 - min s^2) / min s^2 over the cells.
    """

    def __init__(self, model: Any, outcome: JewlsOutcome) -> None:
        solution, cells, deleted = outcome.ewls.solution, outcome.cells, outcome.deleted
        assert deleted is not None
        self._model, self._ewls, self.heterogeneity = model, solution.params, outcome.heterogeneity
        self._ewls_errors = Distribution(np.eye(solution.rank), solution.estimable, np.inf).errors()
        self._deleted, self._index = deleted.values, deleted.units
        self._pseudovalues = deleted.pseudovalues
        self._cell_labels, self._design = outcome.experiment.cells.labels, outcome.experiment.x
        counts = cells.counts.astype(int)
        self._cell_moments = [counts, cells.means, cells.variances, outcome.ewls.weights]
        super().__init__(outcome)

    @property
    def params_ewls(self) -> Vector:
        """The EWLS estimate, (2.5)."""
        return self._labels.vector(self._ewls)

    @property
    def bse_ewls(self) -> Vector:
        """Its asymptotic standard error, from (2.6)."""
        return self._labels.vector(self._ewls_errors)

    @property
    def params_deleted(self) -> Matrix:
        """Deletions x coefficients: the EWLS estimate without each replication, half or run."""
        return self._labels.table(self._deleted.copy(), self._index)

    def pseudovalues(self) -> Matrix:
        """Deletions x coefficients: the J of (2.10), whose mean is `params`."""
        return self._labels.table(self._pseudovalues.copy(), self._index)

    def nonlinear(
        self, func: Callable[[Any], Any], *, vectorized: bool = False
    ) -> NonlinearEstimate:
        """The jackknife of a function of the coefficients.

        The function is evaluated at the EWLS estimate of each of this fit's deletions. For a
        linear function, the test and the interval are those of `t_test`.

        Parameters
        ----------
        func : callable
            Takes the coefficients as `params` has them. Returns a number, a vector, a dict or a
            Series.
        vectorized : bool
            If True, `func` takes a deletions x coefficients table, and returns a value or a row
            for each deletion.

        Returns
        -------
        NonlinearEstimate
            Its `params` is ``func(params)``, and its `params_jackknife` is the mean of the
            function's own pseudo-values.

        Examples
        --------
        >>> table = [[1.0, 1.4, 0.9, 1.1], [2.5, 1.0, 3.1, 2.2], [2.0, 5.5, 4.1, 0.3]]
        >>> res = jackreg.JEWLS(table, [[1, 0], [1, 1], [1, 2]]).fit()
        >>> print(res.nonlinear(lambda b: b[1] / b[0]).params.round(2))
        0.76
        """
        assert self._index is not None
        noun = "run"
        if self._distribution.strata is None:
            noun = "half" if len(self._index) == 2 else "replication"
        fit = Jackknifed(
            params=self._params,
            distribution=self._distribution,
            labels=self._labels,
            units=UnitLabels(noun, self._index),
            center=self._ewls,
            deleted=self._deleted,
            usual_root=np.eye(self._distribution.estimable.basis.shape[1]),
            notes=[
                self._notes[0],
                "The estimate is the function of the JEWLS coefficients. The delta method uses "
                "the EWLS covariance, which is too small with few replications.",
            ],
        )
        return NonlinearEstimate._of_outcome(function_of_estimate(fit, func, vectorized), noun)

    def cell_table(self) -> pd.DataFrame:
        """A row per cell: its regressors, nobs, mean, variance, weight and fitted value."""
        columns = dict(zip(["nobs", "mean", "variance", "weight"], self._cell_moments, strict=True))
        moments = pd.DataFrame(columns | {"fitted": self._design @ self._params})
        names = [f"{name}_" if name in moments else name for name in self._labels.names]
        design = pd.DataFrame(self._design, columns=names).loc[:, np.ptp(self._design, axis=0) > 0]
        return pd.concat([design, moments], axis=1).set_axis(self._cell_labels)

    def _additions(self, alpha: float) -> Additions:
        columns = {"estimate\nEWLS": self._ewls, "estimate\nJEWLS": self._params}
        columns |= {
            "std err\nEWLS": self._ewls_errors,
            "std err\nJEWLS": self._distribution.errors(),
        }
        return Additions(
            [Table.of("Estimates and standard errors compared", self._labels.names, columns)], []
        )
