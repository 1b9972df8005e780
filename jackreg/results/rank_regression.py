"""Rank regression with jackknife standard errors."""

from typing import Any

import numpy as np
import pandas as pd

from jackreg.core.covariances import with_design_df
from jackreg.core.deletions import balanced_offsets
from jackreg.core.iterative import check_refits, delete_units
from jackreg.core.least_squares import Solution
from jackreg.core.rank_regression import RankProblem, fit_ranks, kept_for_median, standard_scores
from jackreg.core.rows import Rows
from jackreg.core.units import units_of
from jackreg.errors import JackknifeError
from jackreg.inputs.labels import UnitLabels
from jackreg.inputs.options import Method
from jackreg.inputs.scores import Scores
from jackreg.report.tables import Table
from jackreg.results.estimate import JackknifeEstimate
from jackreg.results.inference import DESIGN_DF
from jackreg.results.predicting import PredictingEstimate
from jackreg.results.refit_analysis import infer_from_refits
from jackreg.statsmodels_adapter import model_data


class RankRegressionResults(JackknifeEstimate, PredictingEstimate):
    """Slopes that minimise Jaeckel's dispersion, and the median residual as the intercept.

    Attributes
    ----------
    dispersion : float
        The minimum: the sum of score x residual, with scores of mean 0 and sum of squares n + 1.
    """

    def __init__(
        self, model: Any, rows: Rows, design: Solution, scores: Scores, method: Method
    ) -> None:
        groups, labels, n = method.groups, model_data.labels(model), len(rows)
        units = UnitLabels("row", model_data.row_index(model))
        codes = None
        if groups is not None:
            units, codes = UnitLabels("group", groups.labels), groups.codes
        check_refits(len(units.index), n)
        params = fit_ranks(rows.x, rows.y, design, scores)
        if params is None:
            raise JackknifeError(
                "The dispersion has no finite minimiser. Use more data or other scores."
            )
        problem = RankProblem.at(rows.x, rows.y, params, design, scores)
        deletions, troubles = delete_units(
            problem, design.estimable, codes, n_jobs=method.n_jobs, progress=method.progress
        )
        smooth = problem.with_smooth_intercept(deletions, codes)
        floor = (
            1e-9 * np.median(np.abs(problem.resid))
            + 1e-11 * np.median(np.abs(rows.y))
            + design.rounding
        )
        inference = infer_from_refits(smooth, troubles, method, floor, lambda: (labels, units))
        law = with_design_df(inference.law, units_of(rows.grouped(codes), design), method.singular)
        self._model, kept = model, deletions.kept(method.singular)
        self.dispersion = float(standard_scores(scores, n) @ np.sort(problem.resid))
        heading = [
            ("Dep. Variable", model.endog_names),
            ("No. Observations", f"{n:,}"),
            ("Scores", scores.name),
            ("Dispersion", f"{self.dispersion:.6g}"),
        ]
        notes = [
            f"Slopes have the ordinary jackknife's standard errors, over {len(kept):,} "
            f"{units.noun}s. {DESIGN_DF}",
            "The intercept is the median residual, for which delete-one is inconsistent. Its "
            "standard error takes the median's variance from the exact "
            f"delete-{n - kept_for_median(n):,} jackknife of the residuals, and adds the slopes' "
            "effect.",
        ]
        super().__init__(params, law, labels, "Rank Regression Results", heading, notes)
        shifts = deletions.shifts(kept)
        offsets = balanced_offsets(shifts, deletions.copies_of(kept))
        self._keep(params + shifts, units.index[kept], offsets, -offsets.mean(axis=0))
        for caution in inference.cautions:
            self._caution(caution)
        zero = np.abs(np.nan_to_num(shifts)) <= floor * np.linalg.norm(design.basis, axis=1)
        coarse = (zero.mean(axis=0) > 0.75) & (inference.law.errors() > 0) & (len(kept) >= 20)
        if coarse.any():
            self._caution(
                f"Heavy ties leave {labels.naming(coarse)} unchanged by most deletions, so the "
                "jackknife standard error is unreliable. Use jackreg.ols for discrete responses."
            )

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted value of each row."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less the fitted value."""
        return self._model.endog - self.predict()

    def _tables(self, alpha: float) -> list[Table]:
        return []
