"""Jackknifed estimated weighted least squares (Kleijnen et al., 1987)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jackreg.aliases import Matrix, Vector
from jackreg.core.distribution import Distribution
from jackreg.loader import saved_as
from jackreg.models.jewls.fit import JewlsOutcome
from jackreg.progress import watch_members
from jackreg.report.coefficients import Additions
from jackreg.report.plotting import Plotted, PlottedUnits, units_of_jewls
from jackreg.report.tables import Table
from jackreg.results.estimate import KeepsPseudovalues, PredictingEstimate
from jackreg.results.nonlinear import FixedDeletions
from jackreg.results.nonlinear_jackknife import Jackknifed
from jackreg.results.plotted import DeletionPlot
from jackreg.results.shared import Usual


@watch_members
@saved_as("JEWLSResults")
class JEWLSResults(PredictingEstimate, KeepsPseudovalues, FixedDeletions, DeletionPlot):
    """The jackknife of estimated weighted least squares, for a replicated experiment.

    The `fit` of `jackreg.jewls` and of `jackreg.JEWLS` returns it. A *cell* is a design point that
    was run several times. Estimated weighted least squares (EWLS) regresses the cells' means, and
    weights each by the inverse of its estimated variance. The jackknife deletes runs, estimates the
    variances again and refits. `params` is EWLS corrected for bias, and `bse` allows for the error
    in the weights (Kleijnen et al., 1987).

    Attributes
    ----------
    heterogeneity : float
        How much the cells' sample variances differ: the largest less the smallest, over the
        smallest. It is the paper's H.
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
    def _noun(self) -> str:
        if self._distribution.strata is not None:
            return "run"
        return "half" if len(self._deleted) == 2 else "replication"

    def _usual(self) -> Usual:
        return Usual(self._ewls_errors, np.inf)

    def _plotted(self, table: Any) -> Plotted:
        return Plotted(self._labels.names, self._units())

    def _units(self) -> PlottedUnits:
        return units_of_jewls(self._noun, self._index, self._ewls)

    @property
    def params_ewls(self) -> Vector:
        """The coefficients of estimated weighted least squares, before the jackknife's correction.

        Notes
        -----
        They are ``inv(X'W X) X'W y``, where X has a row for each cell and y holds the cells' means.
        The diagonal matrix W holds each cell's number of runs over its sample variance.
        """
        return self._labels.vector(self._ewls)

    @property
    def bse_ewls(self) -> Vector:
        """The usual standard errors of `params_ewls`, which take the estimated weights as known.

        They are too small when the cells have few runs.

        Notes
        -----
        They are the roots of the diagonal of ``inv(X'W X)``, with the symbols of `params_ewls`.
        """
        return self._labels.vector(self._ewls_errors)

    @property
    def params_deleted(self) -> Matrix:
        """The EWLS estimate after each deletion, with a column for each coefficient.

        It has a row for each replication, half or single run, whichever the fit deleted.
        """
        return self._labels.table(self._deleted.copy(), self._index)

    def _jackknifed(self) -> Jackknifed:
        return Jackknifed.plain(
            self,
            self._noun,
            center=self._ewls,
            strata=self._distribution.strata,
            usual_root=np.eye(self._distribution.estimable.basis.shape[1]),
            notes=[
                "The estimate is the function of the JEWLS coefficients. The delta method uses "
                "the EWLS covariance, which is too small with few replications.",
            ],
        )

    def cell_table(self) -> pd.DataFrame:
        """Tabulate the mean, variance and weight of each cell of the experiment.

        Returns
        -------
        DataFrame
            A row for each cell. The regressors that vary come first, and then these columns.

            - "nobs" is the number of runs.
            - "mean" and "variance" are those of the runs' responses.
            - "weight" is the number of runs over the variance.
            - "fitted" is the value that `params` predicts.

        Examples
        --------
        >>> table = [[1.0, 1.4, 0.9, 1.1], [2.5, 1.0, 3.1, 2.2], [2.0, 5.5, 4.1, 0.3]]
        >>> res = jackreg.JEWLS(table, [[1, 0], [1, 1], [1, 2]]).fit()
        >>> print(res.cell_table()["weight"].round(1).tolist())
        [85.7, 5.1, 0.8]
        """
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
