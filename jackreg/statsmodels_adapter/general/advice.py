"""What to change in a statsmodels call whose fit is off the maximum, or has none."""

from typing import Any

import numpy as np
from statsmodels.discrete import count_model as inflated
from statsmodels.discrete import discrete_model as discrete
from statsmodels.discrete import truncated_model as truncated
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.regression.mixed_linear_model import MixedLM
from statsmodels.regression.quantile_regression import QuantReg

from jackreg.core.arrays import Mask
from jackreg.core.refits.any_estimator import Estimator
from jackreg.core.refits.smooth import SmoothEstimator
from jackreg.statsmodels_adapter.general.coefficients import slopes

#: What each model becomes when its alpha is zero.
_WITHOUT_DISPERSION = {
    discrete.NegativeBinomial: "Poisson",
    discrete.NegativeBinomialP: "Poisson",
    inflated.ZeroInflatedNegativeBinomialP: "ZeroInflatedPoisson",
    truncated.TruncatedLFNegativeBinomialP: "TruncatedLFPoisson",
    truncated.HurdleCountModel: "that part of the hurdle model as 'poisson'",
}
_WITHOUT_INFLATION = {
    inflated.ZeroInflatedPoisson: "Poisson",
    inflated.ZeroInflatedGeneralizedPoisson: "GeneralizedPoisson",
    inflated.ZeroInflatedNegativeBinomialP: "NegativeBinomialP",
}


def to_converge(stock: Any, estimator: Estimator) -> str:
    """How to reach the maximum, as a sentence without its full stop."""
    model = stock.model
    # Powell's method copes with a variance near zero, but it ignores free=.
    if isinstance(model, MixedLM) and stock.freepat is None:
        return "Fit it with method='powell', ftol=1e-12"
    if isinstance(model, MixedLM):
        return "Fit it with method='cg', gtol=1e-8, maxiter=5000"
    if isinstance(model, QuantReg):
        return "Centre and scale the data, and fit it with a larger max_iter"
    if isinstance(model, GEE):
        return "Fit it with maxiter=1000, ctol=1e-8"
    if isinstance(estimator, SmoothEstimator) and estimator.has_wrong_score:
        return (
            "The model's score is not the slope of its likelihood, so fit it with method='nm', "
            "maxiter=5000, xtol=1e-8, ftol=1e-12"
        )
    return "Fit it with method='bfgs', gtol=1e-8, maxiter=5000"


def if_on_boundary(model: Any) -> str:
    """The simpler model to try, as a sentence with a space after it, if there is one."""
    simpler = _WITHOUT_DISPERSION.get(type(model))
    return f"If alpha is near zero, fit {simpler}. " if simpler else ""


def for_undetermined(model: Any, estimator: Estimator, undetermined: Mask) -> str:
    """What to do about the parameters that the full sample leaves without an estimate."""
    kind, sentences = type(model), []
    positive = estimator.model.positive if isinstance(estimator, SmoothEstimator) else ()
    rest = undetermined.copy()
    if rest[list(positive)].any():
        sentences.append(f"If alpha is zero, fit {_WITHOUT_DISPERSION[kind]}.")
        rest[list(positive)] = False
    if kind in _WITHOUT_INFLATION and rest[: model.k_inflate].all():
        sentences.append(f"If there are no excess zeros, fit {_WITHOUT_INFLATION[kind]}.")
        rest[: model.k_inflate] = False
    if np.isin(np.flatnonzero(rest), slopes(model)).any():
        sentences.append(
            "Leave out a regressor that predicts some rows perfectly, or merge levels."
        )
    return " ".join(sentences) or "Leave that part out of the model."
