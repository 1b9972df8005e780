"""The arguments of the call that fitted an RLM, and the refits that repeat that call.

statsmodels records `scale_est` and `conv` alone. The others are read from the fit's history.
"""

import inspect
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from statsmodels.robust import scale as scales
from statsmodels.robust.robust_linear_model import RLM

from jackreg.core.arrays import Array
from jackreg.core.linear.least_squares import Solution
from jackreg.core.rlm import Iterate, Reweighting, Stopping
from jackreg.core.robust import NORMAL_QUARTILE
from jackreg.errors import JackknifeError

#: statsmodels' defaults. Its count of iterations includes the start.
_TOL, _MAXITER = 1e-8, 50
#: A start or a scale is recognised as statsmodels' own if it agrees to this share.
_SAME = 1e-8
#: Releases that take start_scale also keep the scale of each iteration in the history.
_HAS_START_SCALE = "start_scale" in inspect.signature(RLM.fit).parameters
_HISTORY = {"coefs": "params", "dev": "deviance", "sresid": "sresid", "weights": "weights"}


class RLMCall(NamedTuple):
    """How an RLM was fitted. Results save these fields as a dict, so their names must stay.

    Attributes
    ----------
    huber : the settings of a HuberScale, or None for the MAD
    start_params, start_scale : None unless they were given
    conv : the criterion of a fit with the default `tol` and `maxiter`; else None, and the refits
        are iterated to convergence
    """

    huber: list[Any] | None = None
    update_scale: bool = True
    start_params: Array | None = None
    start_scale: float | None = None
    conv: str | None = None


def _huber_settings(scale_est: Any) -> list[Any] | None:
    if type(scale_est) is scales.HuberScale:
        return [scale_est.d, scale_est.tol, scale_est.maxiter]
    if isinstance(scale_est, str) and scale_est.lower() in ("mad", "fixed"):
        return None
    raise JackknifeError(
        f"RLM with scale_est={scale_est!r} is not supported. Use 'mad' or a HuberScale, or give "
        "the whole fit to jackknife_statistic."
    )


def _scale(huber: list[Any] | None, resid: Array, df: int) -> float:
    if huber is not None:
        return float(scales.HuberScale(*huber)(df, len(resid), resid))
    ordered = np.sort(np.abs(resid))  # Quicker than np.median.
    middle = ordered[(len(resid) - 1) // 2] + ordered[len(resid) // 2]
    return float(middle / 2 / NORMAL_QUARTILE)


def _used_default_stopping(stock: Any) -> bool:
    """Whether the default `tol` and `maxiter` would have stopped the fit where it did stop."""
    values = stock.fit_history[_HISTORY[stock.fit_options["conv"]]][1:]
    with np.errstate(invalid="ignore"):
        changing = [
            bool(np.any(np.abs(after - before) > _TOL)) for before, after in pairwise(values)
        ]
    if not changing or len(values) > _MAXITER or not all(changing[:-1]):
        return False
    return len(values) == _MAXITER or not changing[-1]


def read_call(stock: Any) -> RLMCall:
    model, history, scale_est = stock.model, stock.fit_history, stock.fit_options["scale_est"]
    huber, start = _huber_settings(scale_est), np.array(history["params"][1], dtype=float)
    x, y = np.asarray(model.exog, dtype=float), np.asarray(model.endog, dtype=float)
    inverse = np.linalg.pinv(x)
    least_squares = np.all(np.abs(start - inverse @ y) <= _SAME * np.abs(inverse) @ np.abs(y))
    with np.errstate(all="ignore"):
        first, last = (_scale(huber, y - x @ b, model.df_resid) for b in (start, stock.params))
    fixed = scale_est == "fixed"
    # If no row is downweighted the two scales are equal, but one that is held stays one object.
    repeated = len(history["scale"]) > 1 and history["scale"][0] is stock.scale
    scale_is_fixed = fixed or repeated or abs(first - stock.scale) < abs(last - stock.scale)
    given = fixed or (_HAS_START_SCALE and abs(history["scale"][0] - first) > _SAME * first)
    return RLMCall(
        huber,
        not scale_is_fixed,
        None if least_squares else start,
        float(history["scale"][0]) if given else None,
        stock.fit_options["conv"] if _used_default_stopping(stock) else None,
    )


def _criterion(conv: str, norm: Any, basis: Array, now: Iterate) -> Array:
    """statsmodels' criteria, which divide the residuals by their weighted variance."""
    if conv == "coefs":
        return basis @ now.refit.step
    if conv == "weights":
        return now.weights
    variance = now.weights @ np.square(now.resid) / (len(now.resid) - len(basis))
    standardised = now.resid / variance
    return np.asarray(standardised if conv == "sresid" else norm(standardised).sum())


def reweighting(model: Any, params: Array, design: Solution, call: RLMCall) -> Reweighting:
    """The model on `design`, to be refitted by `call`. Steps count from `params`."""
    stopping = None
    if call.conv is not None:
        criterion = partial(_criterion, call.conv, model.M, design.basis)
        stopping = Stopping(criterion, _TOL, _MAXITER - 1)
    return Reweighting(
        np.asarray(model.exog, dtype=float),
        np.asarray(model.endog, dtype=float),
        design,
        params,
        model.M.weights,
        partial(_scale, call.huber),
        call.update_scale,
        call.start_params,
        call.start_scale,
        stopping,
    )
