"""Jackknifed estimated weighted least squares (Kleijnen et al., 1987)."""

from typing import Any

import numpy as np
import pandas as pd

from jackreg.core.arrays import Array
from jackreg.core.deletions import balanced_offsets, balanced_root, stratified
from jackreg.core.law import Law
from jackreg.core.replications import Cells, Ewls
from jackreg.errors import JackknifeError
from jackreg.inputs.cells import Experiment
from jackreg.inputs.labels import UnitLabels
from jackreg.report.tables import Table
from jackreg.results.inference import law_cautions
from jackreg.results.predicting import PredictingEstimate
from jackreg.statsmodels_adapter import model_data


def _check_variances(experiment: Experiment, cells: Any, when: str = "") -> None:
    if len(cells):
        raise JackknifeError(
            f"The variance of {experiment.naming(cells)} is zero{when}, so its weight is infinite. "
            "Add replications that differ, or leave the cell out."
        )


def _cells(experiment: Experiment, halves: bool) -> Cells:
    codes, counts = None, np.full(len(experiment.x), experiment.y.shape[-1])
    if not experiment.paired:
        codes = experiment.cells.codes
        counts = np.bincount(codes, minlength=len(experiment.x))
    if (scarce := np.flatnonzero(counts < 3 + halves)).size:
        raise JackknifeError(
            f"There are too few replications in {experiment.naming(scarce)}: {counts[scarce[0]]}, "
            f"where {3 + halves} are needed to estimate a variance after a deletion. Add "
            "replications, or use jackreg.ols."
        )
    if halves and not experiment.paired:
        raise JackknifeError(
            "method='halves' needs the same replications in every cell. Use method='delete-one'."
        )
    cells = Cells(experiment.y, codes)
    _check_variances(experiment, np.flatnonzero(cells.variances == 0))
    return cells


def _steps(experiment: Experiment, cells: Cells, fit: Ewls, halves: bool) -> tuple[Array, pd.Index]:
    if halves:
        half = experiment.y.shape[1] // 2
        parts = [cells.without_columns(slice(start, start + half)) for start in (0, half)]
        moves, weights = np.transpose(parts, (1, 2, 0))
        _check_variances(experiment, np.nonzero(np.isinf(weights))[0], " in one half")
        return fit.steps_by_replication(moves, weights), pd.RangeIndex(2, name="half")
    moves, weights = cells.without_each()
    _check_variances(
        experiment, cells.cell_of(np.flatnonzero(np.isinf(weights))), " after one deletion"
    )
    if cells.codes is None:
        return fit.steps_by_replication(moves, weights), experiment.units
    return fit.steps_by_response(cells.codes, moves, weights), experiment.units


class JEWLSResults(PredictingEstimate):
    """The mean pseudo-value of estimated weighted least squares, with its jackknife error.

    Attributes
    ----------
    heterogeneity : float
        The paper's H = (max s^2 - min s^2) / min s^2 over the cells.
    """

    def __init__(self, experiment: Experiment, model: Any, method: str) -> None:
        cells = _cells(experiment, method == "halves")
        fit = Ewls(experiment.x, cells)
        steps, self._index = _steps(experiment, cells, fit, method == "halves")
        solution, ones = fit.solution, np.ones(len(steps))
        low, high = int(cells.counts.min()), int(cells.counts.max())
        if cells.codes is None:
            law = Law(balanced_root(steps, ones), solution.estimable, len(steps) - 1.0, 1e-12)
            offsets = balanced_offsets(steps, ones)
            note = (
                f"Each of {len(steps)} deletions takes "
                f"{'half the' if method == 'halves' else 'one'} "
                f"replication{'s' * (method == 'halves')} from every cell, and estimates the "
                f"variances again. Tests and intervals use t({len(steps) - 1})."
            )
        else:
            root, bias = stratified(steps, cells.codes)
            offsets = -root * np.sqrt(cells.counts * (cells.counts - 1))[cells.codes, None] - bias
            law = Law(root, solution.estimable, low - 1.0, 1e-12).stratified(
                cells.codes, cells.counts - 1
            )
            note = (
                f"Replication is unequal ({low} to {high} runs a cell, not all paired), so single "
                "observations are deleted and the cells are taken as independent. Tests and "
                "intervals use Satterthwaite's degrees of freedom."
            )
        self._model, self._ewls, labels = model, solution.params, model_data.labels(model)
        self._ewls_errors = Law(np.eye(solution.rank), solution.estimable, np.inf).errors()
        self._deleted = solution.params + steps @ solution.basis.T
        self._pseudovalues = solution.params + offsets @ solution.basis.T
        self.heterogeneity = float(np.ptp(cells.variances) / cells.variances.min())
        self._cell_labels, self._design = experiment.cells.labels, experiment.x
        self._cell_moments = [cells.counts.astype(int), cells.means, cells.variances, fit.weights]
        heading = [
            ("No. Cells", f"{len(cells.counts):,}"),
            ("Replications", f"{low:,}" if low == high else f"unequal, {low:,} to {high:,}"),
            ("Method", method),
            ("Heterogeneity H", f"{self.heterogeneity:.4g}"),
        ]
        notes = [
            note,
            "EWLS standard errors take the weights as known, and are too small with few "
            "replications.",
        ]
        params = solution.params + solution.basis @ offsets.mean(axis=0)
        super().__init__(
            params, law, labels, "Jackknifed Estimated Weighted Least Squares", heading, notes
        )
        for caution in law_cautions(law, lambda: (labels, UnitLabels("cell", self._cell_labels))):
            self._caution(caution)

    @property
    def params_ewls(self) -> Any:
        """The EWLS estimate, (2.5)."""
        return self._labels.vector(self._ewls)

    @property
    def bse_ewls(self) -> Any:
        """Its asymptotic standard error, from (2.6)."""
        return self._labels.vector(self._ewls_errors)

    @property
    def params_deleted(self) -> Any:
        """Deletions x coefficients: the EWLS estimate without each replication."""
        return self._labels.table(self._deleted.copy(), self._index)

    def pseudovalues(self) -> Any:
        """Deletions x coefficients: the J of (2.10), whose mean is `params`."""
        return self._labels.table(self._pseudovalues.copy(), self._index)

    def cell_table(self) -> pd.DataFrame:
        """A row per cell: its regressors, nobs, mean, variance, weight and fitted value."""
        columns = dict(zip(["nobs", "mean", "variance", "weight"], self._cell_moments, strict=True))
        moments = pd.DataFrame(columns | {"fitted": self._design @ self._params})
        names = [f"{name}_" if name in moments else name for name in self._labels.names]
        design = pd.DataFrame(self._design, columns=names).loc[:, np.ptp(self._design, axis=0) > 0]
        return pd.concat([design, moments], axis=1).set_axis(self._cell_labels)

    def _tables(self, alpha: float) -> list[Table]:
        columns = {"estimate\nEWLS": self._ewls, "estimate\nJEWLS": self._params}
        columns |= {"std err\nEWLS": self._ewls_errors, "std err\nJEWLS": self._law.errors()}
        return [Table.of("Estimates and standard errors compared", self._labels.names, columns)]
