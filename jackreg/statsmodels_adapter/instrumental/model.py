"""A linear model that holds endogenous regressors and their instruments."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from statsmodels.regression import linear_model

from jackreg.core.arrays import Array
from jackreg.errors import JackknifeError, listing
from jackreg.inputs.columns import check_finite
from jackreg.statsmodels_adapter.data import model_data
from jackreg.statsmodels_adapter.lean_models import Lean

NO_LIKELIHOOD = "It has no likelihood. Test coefficients with t_test or f_test."


class AbsentError(JackknifeError, AttributeError):
    """Refuses an attribute in a way that lets other packages' tables leave it out."""


def not_offered(
    member: str, reason: str, kind: type[JackknifeError] = JackknifeError
) -> JackknifeError:
    return kind(f"{member} is not offered for two-stage least squares. {reason}")


def refusing(
    member: str, reason: str, kind: type[JackknifeError] = JackknifeError
) -> Callable[..., NoReturn]:
    """A member of least squares that would ignore the instruments, and so give a wrong number."""

    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise not_offered(member, reason, kind)

    refuse.__doc__ = "Not offered for two-stage least squares."
    return refuse


def absent(member: str, reason: str) -> property:
    return property(refusing(member, reason, AbsentError))


class Instrumented(Lean, linear_model.WLS):
    """What a WLS model becomes once `hold_instruments` has given it these attributes.

    Attributes
    ----------
    endogenous_columns : the positions of the endogenous regressors in `exog`
    excluded : rows x columns, the instruments that are not regressors
    excluded_terms : by the name of each of their terms, the names of its columns
    """

    endogenous_columns: list[int]
    excluded: Array
    excluded_terms: dict[str, list[str]]

    from_formula = absent("from_formula", "Use jackreg.iv.")
    fit_regularized = absent("fit_regularized", "It would ignore the instruments.")
    design_report = absent("design_report", "Its variances depend on more than the design.")
    loglike = absent("loglike", NO_LIKELIHOOD)
    score = absent("score", NO_LIKELIHOOD)
    hessian = absent("hessian", NO_LIKELIHOOD)
    hessian_factor = absent("hessian_factor", NO_LIKELIHOOD)
    information = absent("information", NO_LIKELIHOOD)
    get_distribution = absent("get_distribution", NO_LIKELIHOOD)


def endogenous_names(model: Any) -> list[Any]:
    return [model.exog_names[j] for j in model.endogenous_columns]


def excluded_names(model: Any) -> list[str]:
    return [name for names in model.excluded_terms.values() for name in names]


def too_few_instruments(model: Any, count: int, why: str = "") -> JackknifeError:
    names = endogenous_names(model)
    return JackknifeError(
        f"There are too few instruments, so the model is not identified: it needs {len(names)} for "
        f"{listing(names, 'the endogenous regressor')}, and has {count}{why}. Give at least one "
        "excluded instrument for each endogenous column."
    )


def hold_instruments(
    model: Any, endogenous: list[int], excluded: Array, terms: dict[str, list[str]]
) -> None:
    model.endogenous_columns, model.excluded, model.excluded_terms = endogenous, excluded, terms
    model._data_attr.append("excluded")
    if not np.isfinite(excluded).all():
        columns = list(zip(excluded_names(model), excluded.T, strict=True))
        check_finite(columns, model_data.row_index(model))
    if len(excluded) and excluded.shape[1] < len(endogenous):
        raise too_few_instruments(model, excluded.shape[1])
