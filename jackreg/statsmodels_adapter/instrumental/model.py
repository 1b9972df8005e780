"""A linear model that holds endogenous regressors and their instruments."""

from typing import Any

import numpy as np
from statsmodels.regression import linear_model

from jackreg.core.arrays import Array
from jackreg.core.linear.precision import rounded_dependence, tolerances
from jackreg.errors import JackknifeError, listing
from jackreg.inputs.columns import check_finite
from jackreg.statsmodels_adapter import members
from jackreg.statsmodels_adapter.data import model_data
from jackreg.statsmodels_adapter.lean_models import Lean

NO_LIKELIHOOD = "It has no likelihood. Test coefficients with t_test or f_test."
FOR_TWO_STAGE = "for two-stage least squares"


def not_offered(member: str, reason: str) -> JackknifeError:
    return members.not_offered(member, FOR_TWO_STAGE, reason)


@members.decided(
    members.Members(
        refused={
            "from_formula": "Use jackreg.iv.",
            "fit_regularized": "It would ignore the instruments.",
            "design_report": "Its variances depend on more than the design.",
            "get_distribution hessian hessian_factor information loglike score": NO_LIKELIHOOD,
        },
        where=FOR_TWO_STAGE,
    )
)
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
    if tolerances(excluded) is not None:
        both = np.hstack([model.exog, excluded])
        both[:, endogenous] = 0
        if (dependence := rounded_dependence(both)) is not None:
            dependence.make_exact(both)
            both[:, endogenous] = model.exog[:, endogenous]
            model.exog, model.excluded = np.hsplit(both, [model.exog.shape[1]])
    if len(excluded) and excluded.shape[1] < len(endogenous):
        raise too_few_instruments(model, excluded.shape[1])
