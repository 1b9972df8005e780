"""The results of a linear fit to a Dask frame."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLSResults

from jackreg.aliases import DaskFrame, FrameLike
from jackreg.analysis.inference import Inference
from jackreg.analysis.kinds.dask_fit import DaskAnalysis, not_on_dask
from jackreg.analysis.outcome import Outcome
from jackreg.core.arrays import Array
from jackreg.core.estimable import Estimable
from jackreg.core.linear.least_squares import Solution
from jackreg.inputs.columns import as_frame, is_dask
from jackreg.inputs.formula.design_matrices import Formula
from jackreg.inputs.formula.namespace import load_names, save_names
from jackreg.report.coefficients import Additions
from jackreg.report.diagnostics import brief_additions
from jackreg.results.estimate import Estimate
from jackreg.results.members import JackknifeMembers
from jackreg.results.plotted import DeletionPlot
from jackreg.results.statsmodels_results import JackknifeResults


def _predict(
    formula: Formula, params: Array, estimable: Estimable, part: pd.DataFrame
) -> pd.Series:
    values = np.full(len(part), np.nan)
    if len(part):
        x, used = formula.regressors(part)
        values[slice(None) if used is None else used] = np.where(
            estimable.is_aliased(x), np.nan, x @ params
        )
    return pd.Series(values, part.index)


class DaskResults(JackknifeMembers, Estimate, DeletionPlot):
    """A jackknifed linear fit to a Dask frame. Tables by unit are lazy Dask frames.

    Saving it keeps the estimates, tests and `predict`, and leaves the data where they are.

    Attributes
    ----------
    nobs, df_resid, df_resid_inference, ssr, scale, cov_type
        As in statsmodels. Rows of weight zero do not count.
    """

    def __init__(self, analysis: DaskAnalysis, title: str) -> None:
        fit, inference, source = analysis.solution, analysis.active, analysis.design.source
        assert inference is not None
        self._analysis, self._formula = analysis, source.reader.formula
        self.nobs, self.df_resid, self.ssr = float(fit.nobs), analysis.df_resid, fit.ssr
        self.scale, self.cov_type = fit.sigma**2, analysis.method.cov_type
        self.df_resid_inference = inference.distribution.df
        heading = [
            ("Dep. Variable", self._formula.infos[0].column_names[0]),
            ("Covariance Type", self.cov_type),
            ("No. Observations", f"{fit.nobs:,}"),
            ("Partitions", f"{source.frame.npartitions:,}"),
        ]
        outcome = Outcome(
            params=fit.params,
            distribution=inference.distribution,
            labels=analysis.labels,
            title=title,
            heading=heading,
            notes=[inference.description, *inference.cautions],
        )
        Estimate.__init__(self, outcome)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and (
            hasattr(JackknifeResults, name) or hasattr(OLSResults, name)
        ):
            raise not_on_dask(name)
        raise AttributeError(f"'DaskResults' object has no attribute {name!r}")

    @property
    def _unchanged(self) -> DaskAnalysis:
        return self._analysis

    @cached_property
    def _formula(self) -> Formula:
        text, names, learnt = self._saved_formula
        return Formula(text, load_names(names), learnt)

    def predict(self, exog: FrameLike | DaskFrame) -> pd.Series:
        """The fitted values of a pandas frame, or lazily those of a Dask frame."""
        kernel = partial(_predict, self._formula, self._params, self._distribution.estimable)
        frame: Any = exog
        if is_dask(frame):
            return frame.map_partitions(kernel, meta=(None, float))
        return kernel(as_frame(frame))

    def _additions(self, alpha: float) -> Additions:
        return brief_additions(self._analysis)

    def _saved_attributes(self) -> dict[str, Any]:
        if self._analysis.has_data:
            self._analysis.detach()
            formula = self._formula
            self._saved_formula = formula.text, save_names(formula.namespace), formula.learnt()
        return super()._saved_attributes()

    def _restore(self, attributes: dict[str, Any]) -> None:
        if "_analysis" not in attributes:
            attributes["_analysis"] = _analysis_of_format_1(attributes)
        super()._restore(attributes)


def _analysis_of_format_1(attributes: dict[str, Any]) -> DaskAnalysis:
    """Format 1 kept the method and the bias on the result, and no more of the solution."""
    distribution, notes = attributes["_distribution"], attributes["_notes"]
    estimable = distribution.estimable.intact()
    factor, nobs = np.linalg.pinv(estimable.basis), int(attributes["nobs"])
    solution = Solution(attributes["_params"], estimable, factor, attributes["ssr"], nobs, 1.0)
    analysis = DaskAnalysis(None, solution, attributes["_labels"].names)
    inference = Inference(distribution, attributes.pop("_bias"), notes[0], notes[1:])
    analysis.resume(attributes.pop("_method"), inference)
    del attributes["_source"], attributes["_by_group"]
    return analysis
