"""What a fit recorded of its data and its optimiser, which shows why it is off the maximum."""

from typing import Any

import numpy as np
from statsmodels.discrete.conditional_models import _ConditionalModel
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.regression.mixed_linear_model import MixedLM
from statsmodels.regression.quantile_regression import QuantReg

from jackreg.core.refits.any_estimator import Estimator
from jackreg.core.refits.smooth import SmoothEstimator
from jackreg.statsmodels_adapter.general.coefficients import flat
from jackreg.statsmodels_adapter.general.subsets import conditional_with_rows

#: Two sums over the same rows agree to this share.
_ROUNDING = 1e-9
#: The arrays of which a GEE or a mixed model holds a second copy, as a list by group.
_LISTED = {
    "endog": "endog_li",
    "exog": "exog_li",
    "exog_re": "exog_re_li",
    "weights": "weights_li",
    "_offset_exposure": "offset_li",
}
#: statsmodels' quantile regression takes no residual to be smaller than this.
_LEAST_RESIDUAL = 1e-6


def was_bounded(stock: Any) -> bool:
    """Whether the optimiser was given bounds or constraints, or may have been given a penalty.

    A mixed model keeps the `fe_pen` of its latest fit, which need not be this one.
    """
    settings = vars(stock).get("mle_settings") or {}
    marks = (settings.get("bounds"), settings.get("constraints"), vars(stock.model).get("fe_pen"))
    return any(mark is not None for mark in marks)


def has_same_data(stock: Any, estimator: Estimator) -> bool:
    """Whether the arrays that `estimator` was made from are those that the fit saw."""
    model = stock.model
    if isinstance(model, GEE | MixedLM):
        return _lists_agree(model)
    if isinstance(model, QuantReg):
        now, then = _mean_square_loss(stock), stock.history["mse"][-1]
    elif isinstance(model, _ConditionalModel):  # It computes from copies of its rows.
        rebuilt = conditional_with_rows(model, np.ones(len(model.endog), dtype=bool))
        now, then = (each.loglike(np.ravel(stock.params)) for each in (rebuilt, model))
    else:
        assert isinstance(estimator, SmoothEstimator)
        loglike = estimator.model.objective(np.ones(estimator.model.rows, dtype=bool)).value
        assert loglike is not None
        now, then = loglike(flat(stock.params)), _loglike_at_fit(stock)
    return bool(np.isclose(now, then, rtol=_ROUNDING, atol=0))


def _lists_agree(model: Any) -> bool:
    by_group = model.cluster_list if isinstance(model, GEE) else model.group_list
    return all(
        np.array_equal(np.concatenate(by_group(getattr(model, name))), np.concatenate(copy))
        for name, listed in _LISTED.items()
        if (copy := getattr(model, listed, None)) is not None
    )


def _mean_square_loss(stock: Any) -> float:
    """The "mse" that QuantReg records at each iteration."""
    resid = stock.model.endog - stock.model.exog @ flat(stock.params)
    weights = np.where(resid < 0, stock.q, 1 - stock.q)
    return float(np.mean((weights * np.maximum(np.abs(resid), _LEAST_RESIDUAL)) ** 2))


def _loglike_at_fit(stock: Any) -> float:
    if hasattr(stock, "results_zero"):
        return _loglike_at_fit(stock.results_zero) + _loglike_at_fit(stock.results_count)
    record = getattr(stock, "mle_retvals", None)
    if isinstance(record, dict) and "fopt" in record:
        return -float(record["fopt"]) * len(stock.model.endog)
    # PHReg keeps no record, but computes from copies of its rows.
    return float(stock.model.loglike(flat(stock.params)))
