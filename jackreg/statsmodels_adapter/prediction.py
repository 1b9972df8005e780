"""statsmodels' get_prediction, with a standard error and a t distribution for each row."""

from typing import Any

import numpy as np
from scipy import stats
from statsmodels.regression._prediction import PredictionResults

from jackreg.core.arrays import Array
from jackreg.core.distribution import Distribution, intervals
from jackreg.errors import check_fraction
from jackreg.statsmodels_adapter.versions import shallow_copy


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


def predict(
    stock: Any, distribution: Distribution, df_resid: float, *args: Any, **kwargs: Any
) -> Any:
    """Run get_prediction on `stock`, a disposable copy of the results, and correct its answer."""
    designs: list[Any] = []
    deltas: list[Any] = []
    model = stock.model

    def recording(params: Array, exog: Any = None, *more: Any, **options: Any) -> Any:
        designs.append(model.exog if exog is None else exog)
        return model.predict(params, exog, *more, **options)

    def by_delta_method(*given: Any, **options: Any) -> Any:
        deltas.append(type(stock)._get_wald_nonlinear(stock, *given, **options))
        return deltas[-1]

    stock._get_wald_nonlinear = by_delta_method
    stock.model = shallow_copy(model)
    stock.model.predict = recording
    stock.cov_params_default, stock.df_resid = distribution.finite_cov(), distribution.df
    result = stock.get_prediction(*args, **kwargs)
    del stock.model.predict, stock._get_wald_nonlinear
    design = np.atleast_2d(np.asarray(designs[0], dtype=float))
    errors = distribution.errors(design)
    parts = [result]
    if hasattr(getattr(result, "linpred", None), "var_pred"):
        parts.append(result.linpred)
    for part in parts:
        if isinstance(part, PredictionResults):
            part.var_pred = errors**2
        elif np.isnan(errors).any():
            each = np.shape(part.var_pred)[:1] == errors.shape
            blank = np.where(np.isnan(errors), np.nan, 1) if each else np.nan
            part.var_pred = (part.var_pred.T * blank).T
        if hasattr(part, "linpred_se"):
            part.linpred_se = errors
        if stock.use_t:
            part.df, part.dist, part.dist_args = distribution.df, stats.t, (distribution.df,)
    if distribution.adjustment is not None and stock.use_t:
        # An average over rows is no function of one row, so its gradient is the contrast.
        contrasts = np.real(deltas[0].grad()).reshape(-1, design.shape[1]) if deltas else design
        df, scale = distribution.reference(contrasts)
        # A prediction with a gradient of zero has no K, and needs none.
        flat = ~contrasts.any(axis=1) & bool(deltas)
        df, scale = np.where(flat, distribution.df, df), np.where(flat, 1.0, scale)
        for part in parts:
            if isinstance(part, PredictionResults):
                part.__class__, part.df_resid = AdjustedPrediction, df_resid
            part.df, part.scale_adjusted, part.dist_args = df, scale, (df, 0, 1 / scale)
    return result
