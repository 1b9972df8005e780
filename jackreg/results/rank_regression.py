"""Rank regression with jackknife standard errors."""

from typing import Any

import numpy as np
import pandas as pd

from jackreg.analysis.inference import DESIGN_DF
from jackreg.analysis.kinds.refitted_fit import infer_from_refits
from jackreg.core.arrays import Array
from jackreg.core.deletions import balanced_offsets
from jackreg.core.linear.covariances import with_design_df
from jackreg.core.linear.least_squares import Solution
from jackreg.core.linear.units import units_of
from jackreg.core.ranks.rank_problem import (
    RankProblem,
    Response,
    fit_ranks,
    kept_for_median,
    standard_scores,
)
from jackreg.core.refits.problem import check_refits, delete_units
from jackreg.core.rows import Rows
from jackreg.errors import JackknifeError
from jackreg.inputs.labels import UnitLabels
from jackreg.inputs.options import Method
from jackreg.inputs.scores import Scores
from jackreg.report.tables import Table
from jackreg.results.estimate import JackknifeEstimate
from jackreg.results.predicting import PredictingEstimate
from jackreg.statsmodels_adapter.data import model_data

#: Ties are heavy from this share of the pairs of residuals that a deletion reorders. In
#: simulations, 95% intervals covered over 90% below it and about 70% just above.
_TIED_PAIRS = 0.5
#: And for the intercept, from this multiple of sqrt(n): two standard errors of the median's rank.
_TIED_AT_MEDIAN = 1.0


def _constant(x: Array, design: Solution, problem: RankProblem) -> Array:
    """The coefficients that make every fitted value 1: exactly so, if a column holds the ones."""
    ones = (x == 1).all(axis=0)
    return 1.0 * ones if ones.any() and design.estimable.complete else design.basis @ problem.level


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
        response = Response.of(rows.y)
        fit = fit_ranks(rows.x, response, design, scores)
        if fit is None:
            raise JackknifeError(
                "The dispersion has no finite minimiser. Use more data or other scores."
            )
        problem = RankProblem.at(rows.x, response, fit, design, scores)
        params = design.basis @ fit + response.median * _constant(rows.x, design, problem)
        deletions, troubles = delete_units(
            problem, design.estimable, codes, n_jobs=method.n_jobs, progress=method.progress
        )
        smooth = problem.with_smooth_intercept(deletions, codes)
        inference = infer_from_refits(
            smooth, troubles, method, problem.rounding, lambda: (labels, units)
        )
        distribution = with_design_df(
            inference.distribution, units_of(rows.grouped(codes), design), method.singular
        )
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
        super().__init__(params, distribution, labels, "Rank Regression Results", heading, notes)
        shifts = deletions.shifts(kept)
        offsets = balanced_offsets(shifts, deletions.copies_of(kept))
        self._keep(params + shifts, units.index[kept], offsets, -offsets.mean(axis=0))
        for caution in inference.cautions:
            self._caution(caution)
        if (distribution.errors() > 0).any():
            self._check_ties(problem, rows.x, deletions.steps[kept])

    def _check_ties(self, problem: RankProblem, x: Array, steps: Array) -> None:
        """Warn of ties so large that the estimate sticks at them, or jumps between them."""
        n, rank = problem.q.shape
        # Deleting m rows reorders about n sqrt(m) pairs of residuals.
        reordered = n * (n / len(steps)) ** 0.5
        if problem.tied_pairs(steps, x) > _TIED_PAIRS * reordered:
            self._caution(
                "Heavy ties among the residuals make the slopes move in jumps, so the jackknife "
                "standard errors are unreliable. Use jackreg.ols for a discrete or rounded "
                "response."
            )
        elif (tied := problem.tied_at_median()) > rank + _TIED_AT_MEDIAN * n**0.5:
            self._caution(
                f"Heavy ties put {tied:,} of the {n:,} residuals at their median, so the standard "
                "error of the intercept is unreliable. Use jackreg.ols for a discrete or rounded "
                "response."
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
