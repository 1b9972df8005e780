"""statsmodels' predictions, with a standard error and a t distribution for each number."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from statsmodels.base import _prediction_inference as stock_predictions
from statsmodels.regression._prediction import PredictionResults

from jackreg.core.arrays import Array
from jackreg.core.distribution import Delta, Distribution, intervals
from jackreg.errors import check_fraction

#: A mean is the inverse link of its linear predictor if the two agree to this share.
_SAME_MEAN = 1e-9


class AdjustedPrediction(PredictionResults):
    """Predictions whose means are referred to t(K) / a."""

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        check_fraction("alpha", alpha)
        df, scale, errors = self.df, self.scale_adjusted, self.se_mean
        if obs:
            # a corrects the variance of the mean alone. Satterthwaite's rule joins the two.
            of_mean = (errors / scale) ** 2
            total = of_mean + self.var_resid
            df = total**2 / (of_mean**2 / df + self.var_resid**2 / self.df_resid)
            errors, scale = np.sqrt(total), np.ones(len(total))
        return intervals(self.predicted_mean, errors, df, scale, alpha)


class _OrderedLimits(stock_predictions.PredictionResultsBase):
    """A link that decreases, as Gamma's default does, turns the linear predictor's limits round."""

    decreasing: Any

    def conf_int(self, method: str = "endpoint", alpha: float = 0.05, **kwds: Any) -> Array:
        with np.errstate(invalid="ignore"):
            limits: Array = super().conf_int(method=method, alpha=alpha, **kwds)
        if method == "endpoint" and np.any(self.decreasing):
            lower, upper = limits[:, 1], limits[:, 0]
            past_pole = ~(upper >= self.predicted) & np.isfinite(lower)
            turned = np.column_stack([lower, np.where(past_pole, np.inf, upper)])
            limits = np.where(self.decreasing[:, None], turned, limits)
        return limits


class MeanPrediction(_OrderedLimits, stock_predictions.PredictionResultsMean):
    pass


class MonotonicPrediction(_OrderedLimits, stock_predictions.PredictionResultsMonotonic):
    pass


class _Recorded(NamedTuple):
    """statsmodels' answer, each thing that it predicted as a function of params, and its design."""

    result: Any
    functions: list[Callable[[Array], Any]]
    design: Array | None


def _recorded(stock: Any, *args: Any, **kwargs: Any) -> _Recorded:
    """Run get_prediction on `stock`, a disposable copy of the results and their model."""
    model, predict = stock.model, stock.model.predict
    calls: list[Any] = []
    nonlinear: list[Any] = []

    def recording(params: Array, exog: Any = None, *more: Any, **options: Any) -> Any:
        calls.append((exog, lambda other: predict(other, exog, *more, **options)))
        return predict(params, exog, *more, **options)

    def without_variance(function: Callable[[Array], Any]) -> Any:
        nonlinear.append(function)
        value = np.asarray(function(stock.params))
        return SimpleNamespace(
            predicted=partial(np.squeeze if value.ndim > 1 else np.asarray, value), var=lambda: None
        )

    model.predict, stock._get_wald_nonlinear = recording, without_variance
    result = stock.get_prediction(*args, **kwargs)
    del model.predict
    if nonlinear:
        return _Recorded(result, nonlinear, None)
    design = np.atleast_2d(np.asarray(calls[0][0], dtype=float))
    return _Recorded(result, [function for _, function in calls], design)


def _refer(part: Any, delta: Delta, use_t: bool, df_resid: float) -> None:
    """Give one of statsmodels' prediction results its variances and its distribution."""
    shape, distribution = np.shape(part.predicted), delta.distribution
    part.var_pred = delta.errors().reshape(shape) ** 2
    if not use_t:
        return
    part.df, part.dist, part.dist_args = distribution.df, stats.t, (distribution.df,)
    if distribution.is_adjusted:
        df, scale = (each.reshape(shape) for each in delta.reference)
        part.df, part.scale_adjusted, part.dist_args = df, scale, (df, 0, 1 / scale)
        if isinstance(part, PredictionResults):
            part.__class__, part.df_resid = AdjustedPrediction, df_resid


def predict(
    stock: Any,
    distribution: Distribution,
    delta_of: Callable[[Callable[[Array], Any]], Delta],
    df_resid: float,
    /,
    *args: Any,
    **kwargs: Any,
) -> Any:
    """statsmodels' get_prediction under a jackknife. `delta_of` differentiates a function."""
    result, functions, design = _recorded(stock, *args, **kwargs)
    refer = partial(_refer, use_t=stock.use_t, df_resid=df_resid)
    if design is not None and design.shape[1] == len(stock.params):
        linear = Delta.of_contrasts(distribution, design)
    else:
        linear = delta_of(functions[0])
    if not hasattr(result, "linpred"):
        refer(result, linear)
        return result

    # A mean, whose interval statsmodels takes through the link from the linear predictor's.
    if isinstance(result, stock_predictions.PredictionResultsMean):
        refer(result.linpred, linear)
        eta, inverse, slope = (
            result.linpred.predicted,
            result.link.inverse,
            result.link.inverse_deriv,
        )
        result.__class__ = MeanPrediction
    else:
        eta, inverse, slope = result.linpred, result.func, result.deriv
        result.__class__, result.linpred_se = MonotonicPrediction, linear.errors()
    if np.allclose(inverse(eta), result.predicted, _SAME_MEAN, 0, equal_nan=True):
        result.decreasing = slope(eta) < 0
        refer(result, linear)
        result.var_pred = result.var_pred * slope(eta) ** 2
    else:  # A truncated or hurdle model's mean has no link, so its interval is symmetric.
        result.decreasing, result.func = False, np.asarray
        refer(result, delta_of(functions[-1]))
    return result


def of_curve(
    mean: Array,
    gradient: Array,
    distribution: Distribution,
    *,
    var_resid: Array,
    df_resid: float,
    index: Any,
) -> PredictionResults:
    """The same for a fit that is no statsmodels model, and knows the gradient of its `mean`."""
    result = PredictionResults(mean, None, var_resid, row_labels=index)
    _refer(result, Delta.of_contrasts(distribution, gradient), True, df_resid)
    return result
