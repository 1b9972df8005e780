"""The module paths of earlier releases, which programs and the pickles of formats 1 and 2 name."""

import importlib
import sys
from types import ModuleType
from typing import Any

from statsmodels.robust.robust_linear_model import RLM

from jackreg.compat.formula_data import FormulaData
from jackreg.compat.prediction import AdjustedPrediction
from jackreg.compat.results import (
    GLMResults,
    LogitResults,
    OLSResults,
    PoissonResults,
    ProbitResults,
    RegressionResults,
    RLMResults,
)
from jackreg.engine.fit import Fit
from jackreg.engine.jackknife import Engine
from jackreg.models.absorbed.fit import AbsorbedFit
from jackreg.models.absorbed.model import SlopesData
from jackreg.models.absorbed.results import AbsorbedResults
from jackreg.models.dask.fit import DaskFit
from jackreg.models.dask.model import DaskModel
from jackreg.models.dask.results import DaskResults
from jackreg.models.glm.fit import GLMFit
from jackreg.models.iv.fit import AbsorbedIVFit, IVFit
from jackreg.models.iv.model import IV2SLS, AbsorbedIV2SLS, iv
from jackreg.models.iv.results import AbsorbedIVResults, IVResults
from jackreg.models.jewls.model import JEWLS, jewls
from jackreg.models.jewls.results import JEWLSResults
from jackreg.models.likelihood.fit import LikelihoodFit
from jackreg.models.likelihood.results import absolute_distance, blank_results
from jackreg.models.linear.design_report import DesignReport
from jackreg.models.linear.fit import LinearFit
from jackreg.models.linear.formulas import ols, wls
from jackreg.models.linear.model import OLS, WLS, AbsorbedOLS, AbsorbedWLS
from jackreg.models.nls.fit import NLSFit
from jackreg.models.nls.model import NLS
from jackreg.models.nls.results import NLSResults
from jackreg.models.ranks.location import contrast, hodges_lehmann, r_estimate
from jackreg.models.ranks.location_results import RankEstimate
from jackreg.models.ranks.regression import RankRegression, rank_regression
from jackreg.models.ranks.regression_results import RankRegressionResults
from jackreg.models.rlm.fit import RLMFit
from jackreg.models.statistic.model import jackknife_after_bootstrap, jackknife_statistic
from jackreg.models.statistic.results import StatisticEstimate

#: What an analysis of formats 1 and 2 held that is now the engine's. The rest is the fit's.
_OF_ENGINE = ("method", "active", "dependence", "stored", "term_refits")


def _analysis(name: str, kind: type[Fit]) -> type:
    """A class whose saved objects open as an engine that holds a fit of this kind."""

    def restore(self: Any, attributes: dict[str, Any]) -> None:
        own = {key: attributes.pop(key) for key in _OF_ENGINE if key in attributes}
        fit = object.__new__(RLMFit if isinstance(attributes.get("model"), RLM) else kind)
        fit._restore(attributes)
        self.__class__ = Engine
        vars(self).update(own, fit=fit)

    return type(name, (Engine,), {"_restore": restore})


#: What each old module held, of all that was public or saved.
MOVED: dict[str, tuple[Any, ...]] = {
    "analysis.kinds.absorbed_fit": (_analysis("AbsorbedAnalysis", AbsorbedFit),),
    "analysis.kinds.curve_fit": (_analysis("CurveAnalysis", NLSFit),),
    "analysis.kinds.dask_fit": (_analysis("DaskAnalysis", DaskFit),),
    "analysis.kinds.general_fit": (_analysis("GeneralAnalysis", LikelihoodFit),),
    "analysis.kinds.instrumental_fit": (
        _analysis("AbsorbedIVAnalysis", AbsorbedIVFit),
        _analysis("IVAnalysis", IVFit),
    ),
    "analysis.kinds.linear_fit": (_analysis("LinearAnalysis", LinearFit),),
    "analysis.kinds.refitted_fit": (_analysis("RefitAnalysis", GLMFit),),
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
    "results.linear_analysis": (_analysis("LinearAnalysis", LinearFit),),
    "results.location": (RankEstimate,),
    "results.nls": (NLSResults,),
    "results.partitioned": (DaskResults,),
    "results.rank_regression": (RankRegressionResults,),
    "results.refit_analysis": (_analysis("RefitAnalysis", GLMFit),),
    "statsmodels_adapter.absorbed_model": (SlopesData,),
    "statsmodels_adapter.absorbed_results": (AbsorbedResults,),
    "statsmodels_adapter.formula_data": (FormulaData,),
    "statsmodels_adapter.general.copies": (absolute_distance,),
    "statsmodels_adapter.general.results": (blank_results,),
    "statsmodels_adapter.instrumental.results": (AbsorbedIVResults, IVResults),
    "statsmodels_adapter.prediction": (AdjustedPrediction,),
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
