"""The coverage of the jackknife in the models that are refitted through their own likelihood."""

from collections.abc import Callable
from typing import Any

import numpy as np
import statsmodels.api as sm
from calibration_studies import Intervals, Rng, Study
from scipy import special, stats
from statsmodels.miscmodels.count import PoissonGMLE
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

import jackreg

_ROWS = 150
_GROUPS = np.repeat(np.arange(12), [4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 22, 28])
_CONVERGED = {"method": "bfgs", "maxiter": 500, "disp": 0}
_MISSING = [np.nan, np.nan]


def _counts(rng: Rng, eta: Any) -> Any:
    return rng.poisson(np.exp(1.2 + eta) * rng.gamma(2, 0.5, _ROWS))


def _poisson(rng: Rng, eta: Any, share: float = 1) -> Any:
    return rng.poisson(np.exp(1 + eta)) * (rng.random(_ROWS) < share)


def _levels(rng: Rng, eta: Any) -> Any:
    return np.digitize(eta + rng.logistic(size=_ROWS), [-0.7, 0.7])


def _shares(rng: Rng, eta: Any) -> Any:
    return np.clip(rng.beta(10 * special.expit(eta), 10 * special.expit(-eta)), 1e-9, 1 - 1e-9)


#: Each takes the generator, the part of the linear predictor that is not in the model, and the
#: design. It gives a fit, and the position of the slope among the parameters.
_FAMILIES: dict[str, Callable[[Rng, Any, Any], tuple[Any, int]]] = {
    "NegativeBinomial": lambda rng, eta, x: (
        sm.NegativeBinomial(_counts(rng, eta), x).fit(**_CONVERGED),
        1,
    ),
    "GeneralizedPoisson": lambda rng, eta, x: (
        sm.GeneralizedPoisson(_counts(rng, eta), x).fit(**_CONVERGED),
        1,
    ),
    "ZeroInflatedPoisson": lambda rng, eta, x: (
        sm.ZeroInflatedPoisson(_poisson(rng, eta, 0.7), x).fit(**_CONVERGED),
        2,
    ),
    "TruncatedLFPoisson": lambda rng, eta, x: (
        sm.TruncatedLFPoisson(_poisson(rng, eta), x).fit(**_CONVERGED),
        1,
    ),
    "HurdleCountModel": lambda rng, eta, x: (
        sm.HurdleCountModel(_poisson(rng, eta, 0.7), x).fit(**_CONVERGED),
        3,
    ),
    "MNLogit": lambda rng, eta, x: (sm.MNLogit(_levels(rng, eta), x).fit(disp=0), 3),
    "OrderedModel": lambda rng, eta, x: (
        OrderedModel(_levels(rng, eta), x[:, 1:], distr="logit").fit(**_CONVERGED),
        0,
    ),
    "BetaModel": lambda rng, eta, x: (BetaModel(_shares(rng, eta), x).fit(**_CONVERGED), 1),
    "PHReg": lambda rng, eta, x: (
        sm.PHReg(rng.exponential(np.exp(-eta)), x[:, 1:], rng.random(_ROWS) < 0.7).fit(),
        0,
    ),
    "GenericLikelihoodModel": lambda rng, eta, x: (
        PoissonGMLE(_poisson(rng, eta), x).fit(**_CONVERGED),
        1,
    ),
    "GEE": lambda rng, eta, x: (
        sm.GEE(
            _poisson(rng, eta + rng.normal(size=12)[_GROUPS] / 2),
            x,
            _GROUPS,
            family=sm.families.Poisson(),
            cov_struct=sm.cov_struct.Exchangeable(),
        ).fit(),
        1,
    ),
    "MixedLM": lambda rng, eta, x: (
        sm.MixedLM(eta + rng.normal(size=12)[_GROUPS] + rng.normal(size=_ROWS), x, _GROUPS).fit(),
        1,
    ),
    "ConditionalPoisson": lambda rng, eta, x: (
        sm.ConditionalPoisson(_poisson(rng, eta), x[:, 1:], groups=_GROUPS).fit(),
        0,
    ),
}


def _limits(fit: Any, slope: int) -> Any:
    return np.reshape(fit.conf_int(), (-1, 2))[slope]


def families(rng: Rng, family: str, truth: str) -> Intervals:
    """A slope of zero, from 150 rows in 12 unequal groups, which the jackknife deletes.

    Where groups differ, each has an intercept and a slope of its own, which the model ignores.
    For GEE and MixedLM, the groups always differ in their intercepts.
    """
    x = sm.add_constant(rng.normal(size=_ROWS))
    effects = 0.3 * (truth == "groups differ") * rng.normal(size=(12, 2))
    try:
        fit, slope = _FAMILIES[family](rng, np.sum(x * effects[_GROUPS], axis=1), x)
        usual = _limits(fit, slope)
    except (ValueError, np.linalg.LinAlgError):  # statsmodels has no fit or no covariance.
        fit, usual = None, _MISSING
    yield "usual", usual, 0
    try:
        limits = _limits(jackreg.jackknife(fit, groups=_GROUPS, progress=False), slope)
    except jackreg.JackknifeError:
        limits = _MISSING
    yield "jk-balanced", limits, 0


def quantiles(rng: Rng, rows: str, quantile: str) -> Intervals:
    """The slope of a quantile regression, with errors whose spread grows with the regressor."""
    n, q = int(rows), float(quantile)
    x = sm.add_constant(rng.normal(size=n))
    y = (rng.normal(size=n) - stats.norm.ppf(q)) * (0.5 + np.abs(x[:, 1]))
    fit = sm.QuantReg(y, x).fit(q, max_iter=5000)
    yield "usual", fit.conf_int()[1], 0
    for name, groups in {"default groups": None, "groups of 5 rows": n // 5}.items():
        try:
            yield name, jackreg.jackknife(fit, groups=groups, progress=False).conf_int()[1], 0
        except jackreg.JackknifeError:
            yield name, _MISSING, 0


STUDIES = {
    "families": Study(
        "Other models", families, 200, "model", list(_FAMILIES), ["model holds", "groups differ"]
    ),
    "quantiles": Study(
        "Quantile regression", quantiles, 400, "rows", ["50", "200"], ["0.5", "0.9"]
    ),
}
