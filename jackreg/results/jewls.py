"""Jackknifed estimated weighted least squares (Kleijnen et al., 1987)."""

from typing import Any

import numpy as np
import pandas as pd

from jackreg.aliases import Matrix, Vector
from jackreg.analysis.estimators.jewls_fit import JewlsOutcome
from jackreg.core.distribution import Distribution
from jackreg.report.coefficients import Additions
from jackreg.report.tables import Table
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
