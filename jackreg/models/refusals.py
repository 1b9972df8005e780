"""Why a fit cannot be jackknifed, and what to do instead."""

from typing import Any

from jackreg.engine.reproduced import ANY_FIT
from jackreg.errors import JackknifeError

_TIME_SERIES = (
    "it models a time series, whose rows depend on each other, so deleting one does not give a "
    "sample like the first. Use the model's own standard errors, or a block bootstrap."
)
_SEVERAL_RESPONSES = (
    f"it has several responses, or none. To jackknife any number from it, {ANY_FIT}."
)
_POOLED = (
    "it pools the fits to several imputed data sets, which the results do not keep. To repeat "
    f"the imputation for each deletion, {ANY_FIT}."
)
_BAYESIAN = (
    "it reports a posterior distribution, whose spread is not a sampling variance, and its random "
    "effects may cross any grouping. For independent groups, use GEE."
)
#: By the start of the name of the module that defines the model, or one of its bases.
_REASONS = {
    "statsmodels.tsa": _TIME_SERIES,
    "statsmodels.multivariate": _SEVERAL_RESPONSES,
    "statsmodels.imputation": _POOLED,
    "statsmodels.genmod.bayes_mixed_glm": _BAYESIAN,
    "statsmodels.gam": (
        "its fit is penalised, and the weight of the penalty suits the full sample alone. Put an "
        f"unpenalised spline such as bs(x, df=5) in the formula of a GLM, or {ANY_FIT}."
    ),
    "statsmodels.genmod.qif": (
        "its iteration does not solve fixed equations that a refit could be checked against. Use "
        f"GEE, or {ANY_FIT}."
    ),
}


def _reason(kind: type) -> str | None:
    if kind.__name__ == "GLSAR":
        return _TIME_SERIES
    modules = [base.__module__ for base in kind.__mro__]
    found = (why for start, why in _REASONS.items() for name in modules if name.startswith(start))
    return next(found, None)


def check_known_reasons(results: Any) -> None:
    """Refuse the models whose units are not independent, or whose estimator cannot be repeated."""
    model = getattr(results, "model", None)
    for each in (results, model) if _reason(type(results)) is _POOLED else (model, results):
        if (reason := _reason(type(each))) is not None:
            raise JackknifeError(f"{type(each).__name__} is not supported: {reason}")


def unsupported(stock: Any, altered: bool) -> JackknifeError:
    name = type(stock.model).__name__
    if altered:
        return JackknifeError(
            f"A constrained or regularised {name} fit ({type(stock).__name__}) is not supported: "
            f"a refit would not be the same estimator. Instead, {ANY_FIT}."
        )
    return JackknifeError(
        f"{name} fit ({type(stock).__name__}) is not supported: jackreg does not know how to fit "
        "it again. It takes plain fits of statsmodels' own regression models, and subclasses of "
        f"GenericLikelihoodModel. For others, {ANY_FIT}."
    )


def is_altered(stock: Any) -> bool:
    """Whether the fit is constrained or penalised."""
    model = stock.model
    marks = [vars(stock).get(name) for name in ("constraints", "cov_pen")]
    marks.append(vars(model).get("constraint"))
    return (
        any(mark is not None for mark in marks)
        or bool(getattr(stock, "regularized", False))
        or type(stock).__name__.startswith(("L1", "Regularized"))
        or (type(model).__name__ == "MixedLM" and not hasattr(stock, "freepat"))
        or (hasattr(model, "cov_struct") and not hasattr(stock, "ctol"))
    )


def check_options(stock: Any) -> None:
    """Refuse the options of a supported model that a refit cannot repeat."""
    model, name = stock.model, type(stock.model).__name__
    structure = type(getattr(model, "cov_struct", None))
    if hasattr(model, "cov_struct") and not structure.__module__.startswith("statsmodels."):
        raise JackknifeError(
            f"{name} with the cov_struct {structure.__name__} is not supported, since jackreg "
            f"cannot tell what that keeps of each group. Use one of statsmodels', or {ANY_FIT}."
        )
    if getattr(stock, "freepat", None) is not None and not model.use_sqrt:
        raise JackknifeError(
            f"{name} with both free= and use_sqrt=False is not supported. Leave use_sqrt at True."
        )
