"""statsmodels' iterative models as problems that the core can refit, from arrays alone."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from statsmodels.discrete import discrete_model as discrete
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.robust import scale as scales
from statsmodels.robust.robust_linear_model import RLM

from jackreg.core.arrays import Array, Ints
from jackreg.core.least_squares import Solution
from jackreg.core.newton import Likelihood
from jackreg.core.reweighting import Reweighting
from jackreg.errors import JackknifeError
from jackreg.inputs.columns import check_weights
from jackreg.statsmodels_adapter.model_data import counted_rows, require_data
from jackreg.statsmodels_adapter.versions import twin

links = families.links


class RowWeights(NamedTuple):
    """Variance and frequency weights of the rows that count, and which those are if not all."""

    weights: Array
    copies: Array
    counted: Ints | None


def row_weights(model: Any) -> RowWeights:
    require_data(model)
    weights = copies = np.ones(len(model.exog))
    if isinstance(model, GLM):
        weights = np.asarray(model.var_weights * model.n_trials, dtype=float)
        copies = np.asarray(model.freq_weights, dtype=float)
        check_weights(weights, model.data.row_labels, "var_weights")
        check_weights(copies, model.data.row_labels, "freq_weights")
    counted = counted_rows(model, weights * copies)
    rows = slice(None) if counted is None else counted
    return RowWeights(weights[rows], copies[rows], counted)


def usual_covariance(stock: Any) -> Array:
    """The model's own covariance, whichever one is active."""
    if isinstance(stock.model, RLM):
        return np.asarray(stock.bcov_scaled)
    return np.asarray(stock.normalized_cov_params * stock.scale)


def scale_estimator(stock: Any) -> Any:
    """How an RLM fit estimated its scale: None for the MAD, or Huber's settings."""
    chosen = stock.fit_options["scale_est"] if isinstance(stock.model, RLM) else "mad"
    if isinstance(chosen, scales.HuberScale):
        return [chosen.d, chosen.tol, chosen.maxiter]
    if isinstance(chosen, str) and chosen.lower() == "mad":
        return None
    raise JackknifeError(
        f"RLM with scale_est={chosen!r} is not supported. Use 'mad' or a HuberScale."
    )


def _scale(huber: list[Any] | None, resid: Array, df: int) -> float:
    if huber is None:
        return float(np.median(np.abs(resid)) / special.ndtri(0.75))
    return float(scales.HuberScale(*huber)(df, len(resid), resid))


def _logit_score(y: Array, eta: Array) -> Array:
    return np.asarray(y - 1 / (1 + np.exp(-eta)))


def _poisson_score(y: Array, eta: Array) -> Array:
    return np.asarray(y - np.exp(eta))


def _probit_score(y: Array, eta: Array) -> Array:
    """Through Mills' ratio, which stays accurate far in the tails."""
    if np.all((y == 0) | (y == 1)):
        sign = 2 * y - 1
        return np.asarray(sign * (2 / np.pi) ** 0.5 / special.erfcx(eta * (-sign / 2**0.5)))
    ones = np.ones(len(y))
    return y * _probit_score(ones, eta) + (1 - y) * _probit_score(0 * ones, eta)


def _score(family: Any, y: Array, eta: Array) -> Array:
    mean = family.link.inverse(eta)
    score = (y - mean) * family.link.inverse_deriv(eta) / family.variance(mean)
    if isinstance(family, families.Gaussian):
        return np.asarray(score)
    top = 1 if isinstance(family, families.Binomial) else np.inf
    return np.where((mean < 0) | (mean > top), np.nan, score)


def _information(family: Any, eta: Array) -> Array:
    return np.asarray(
        family.link.inverse_deriv(eta) ** 2 / family.variance(family.link.inverse(eta))
    )


def _family(model: Any) -> Any:
    if isinstance(model, discrete.Poisson):
        return families.Poisson()
    if not isinstance(model, GLM):
        return families.Binomial(links.Probit() if isinstance(model, discrete.Probit) else None)
    family = twin(model.family)
    if isinstance(family, families.Binomial):
        # The user's family holds the trials of a two-column response. They are weights here.
        family.n, family.variance = 1, families.varfuncs.Binomial()
    return family


def problem(
    model: Any, params: Array, design: Solution, huber: list[Any] | None
) -> Likelihood | Reweighting:
    """The model on the orthonormal basis of `design`, started at `params`."""
    weights, copies, counted = row_weights(model)
    rows = slice(None) if counted is None else counted
    x, y = np.asarray(model.exog, dtype=float)[rows], np.asarray(model.endog, dtype=float)[rows]
    q, eta = x @ design.basis, x @ params
    if isinstance(model, RLM):
        return Reweighting(q, y - eta, model.M.weights, partial(_scale, huber), design.resolution)
    for name in ("offset", "exposure"):  # The exposure is already logged.
        if getattr(model, name, None) is not None:
            eta += np.broadcast_to(getattr(model, name), len(model.exog))[rows]
    family = _family(model)
    score = {
        (families.Binomial, links.Logit): _logit_score,
        (families.Binomial, links.Probit): _probit_score,
        (families.Poisson, links.Log): _poisson_score,
    }.get((type(family), type(family.link)), partial(_score, family))
    escape = np.zeros(len(y), dtype=int)
    if isinstance(family.link, links.Logit):
        escape = (y == 1).astype(int) - (y == 0)
    elif isinstance(family.link, links.Log) and not isinstance(family, families.Gaussian):
        escape = -(y == 0).astype(int)
    information = partial(_information, family)
    return Likelihood(q, y, eta, weights, copies, escape, score, information, design.resolution)
