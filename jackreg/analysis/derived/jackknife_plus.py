"""Jackknife+ prediction intervals."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jackreg.analysis.engine import Engine
from jackreg.analysis.held_model import ModelFit
from jackreg.core.linear.jackknife_plus import jackknife_plus
from jackreg.errors import JackknifeError, check_fraction, warn
from jackreg.progress import progress_bar
from jackreg.statsmodels_adapter.data import model_data

#: Keeps 0.9 * 10 from being rounded up to 10.
_COUNT_ROUNDING = 1e-9


def predict_interval(engine: Engine[ModelFit], exog: Any, alpha: float) -> pd.DataFrame:
    engine.fit.check_procedure("predict_interval")
    working = engine.fit.closed_form("predict_interval")
    check_fraction("alpha", alpha)
    weights = working.rows.root_weights
    if engine.method.groups is not None or (weights is not None and np.any(weights != 1)):
        raise JackknifeError(
            "predict_interval needs exchangeable rows, so it takes OLS without groups or weights. "
            "Use get_prediction for this fit."
        )
    design, index = model_data.design_for(engine.fit.model, exog)
    effects = working.effects()
    n = len(effects.resid)
    order = math.ceil((1 - alpha) * (n + 1) - _COUNT_ROUNDING)
    with progress_bar(len(design), "row") as bar:
        limits = jackknife_plus(effects, np.nan_to_num(design), max(order, 1), bar.update)
    if np.isinf(limits).any():
        warn(
            f"{np.sum(effects.one_minus_w > 0)} rows with a deleted residual are too few for "
            f"alpha={alpha}, so the intervals are infinite. Use a larger alpha."
        )
    if (unknown := engine.fit.solution.estimable.is_aliased(design)).any():
        warn(
            f"{unknown.sum()} rows of exog are not estimable, as columns are aliased. They get NaN."
        )
    mean = np.where(unknown, np.nan, design @ engine.fit.center)
    limits[np.isnan(mean)] = np.nan
    return pd.DataFrame(np.column_stack([mean, limits]), index, ["mean", "lower", "upper"])
