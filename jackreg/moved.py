"""The module paths of earlier releases, which programs and the pickles of formats 1 and 2 name."""

import importlib
import sys
from types import ModuleType
from typing import Any

from jackreg.analysis.kinds.absorbed_fit import AbsorbedAnalysis
from jackreg.analysis.kinds.curve_fit import CurveAnalysis
from jackreg.analysis.kinds.dask_fit import DaskAnalysis
from jackreg.analysis.kinds.general_fit import GeneralAnalysis
from jackreg.analysis.kinds.instrumental_fit import AbsorbedIVAnalysis, IVAnalysis
from jackreg.analysis.kinds.linear_fit import LinearAnalysis
from jackreg.analysis.kinds.refitted_fit import RefitAnalysis
from jackreg.models.dask_model import DaskModel
from jackreg.models.formulas import ols, wls
from jackreg.models.instrumental import IV2SLS, AbsorbedIV2SLS, iv
from jackreg.models.linear import OLS, WLS, AbsorbedOLS, AbsorbedWLS
from jackreg.models.nls import NLS
from jackreg.models.rank import RankRegression, rank_regression
from jackreg.models.rank_estimates import contrast, hodges_lehmann, r_estimate
from jackreg.models.replicated import JEWLS, jewls
from jackreg.models.resampling import jackknife_after_bootstrap, jackknife_statistic
from jackreg.results.design_report import DesignReport
from jackreg.results.estimate import StatisticEstimate
from jackreg.results.jewls import JEWLSResults
from jackreg.results.location import RankEstimate
from jackreg.results.nls import NLSResults
from jackreg.results.partitioned import DaskResults
from jackreg.results.rank_regression import RankRegressionResults
from jackreg.statsmodels_adapter.absorbed_model import SlopesData
from jackreg.statsmodels_adapter.absorbed_results import AbsorbedResults
from jackreg.statsmodels_adapter.formula_data import FormulaData
from jackreg.statsmodels_adapter.general.copies import absolute_distance
from jackreg.statsmodels_adapter.general.results import blank_results
from jackreg.statsmodels_adapter.instrumental.results import AbsorbedIVResults, IVResults
from jackreg.statsmodels_adapter.results import (
    GLMResults,
    LogitResults,
    OLSResults,
    PoissonResults,
    ProbitResults,
    RegressionResults,
    RLMResults,
)

#: What each old module held, of all that was public or saved.
MOVED: dict[str, tuple[Any, ...]] = {
    "analysis.kinds.absorbed_fit": (AbsorbedAnalysis,),
    "analysis.kinds.curve_fit": (CurveAnalysis,),
    "analysis.kinds.dask_fit": (DaskAnalysis,),
    "analysis.kinds.general_fit": (GeneralAnalysis,),
    "analysis.kinds.instrumental_fit": (AbsorbedIVAnalysis, IVAnalysis),
    "analysis.kinds.linear_fit": (LinearAnalysis,),
    "analysis.kinds.refitted_fit": (RefitAnalysis,),
    "models.dask_model": (DaskModel,),
    "models.formulas": (ols, wls),
    "models.instrumental": (AbsorbedIV2SLS, IV2SLS, iv),
    "models.linear": (AbsorbedOLS, AbsorbedWLS, OLS, WLS),
    "models.location": (contrast, hodges_lehmann, r_estimate),
    "models.nls": (NLS,),
    "models.partitioned": (DaskModel,),
    "models.rank": (RankRegression, rank_regression),
    "models.rank_estimates": (contrast, hodges_lehmann, r_estimate),
    "models.replicated": (JEWLS, jewls),
    "models.resampling": (jackknife_after_bootstrap, jackknife_statistic),
    "results.design_report": (DesignReport,),
    "results.estimate": (StatisticEstimate,),
    "results.jewls": (JEWLSResults,),
    "results.linear_analysis": (LinearAnalysis,),
    "results.location": (RankEstimate,),
    "results.nls": (NLSResults,),
    "results.partitioned": (DaskResults,),
    "results.rank_regression": (RankRegressionResults,),
    "results.refit_analysis": (RefitAnalysis,),
    "statsmodels_adapter.absorbed_model": (SlopesData,),
    "statsmodels_adapter.absorbed_results": (AbsorbedResults,),
    "statsmodels_adapter.formula_data": (FormulaData,),
    "statsmodels_adapter.general.copies": (absolute_distance,),
    "statsmodels_adapter.general.results": (blank_results,),
    "statsmodels_adapter.instrumental.results": (AbsorbedIVResults, IVResults),
    "statsmodels_adapter.results": (
        GLMResults,
        LogitResults,
        OLSResults,
        PoissonResults,
        ProbitResults,
        RLMResults,
        RegressionResults,
    ),
}


def _module(path: str) -> ModuleType:
    """The module of this name, or a new and empty one in its place."""
    try:
        return importlib.import_module(path)
    except ModuleNotFoundError:
        package, _, name = path.rpartition(".")
        module = sys.modules[path] = ModuleType(path, "A module of an earlier release.")
        setattr(_module(package), name, module)
        return module


def forward_old_paths() -> None:
    for path, held in MOVED.items():
        vars(_module(f"jackreg.{path}")).update({each.__name__: each for each in held})
