"""What differs between statsmodels 0.14 and 0.15, and between their formula engines."""

from collections.abc import Sequence
from copy import deepcopy
from types import MethodType
from typing import Any

import numpy as np
import patsy
import statsmodels.formula

from jackreg.core.arrays import Array

#: A family and a robust norm have constants, which the user may set again for the next fit.
_TUNED = ("family", "M")

try:
    from statsmodels.formula._manager import FormulaManager
except ImportError:
    FormulaManager = None

#: The attribute of a model's data that describes the formula's columns.
SPEC = "design_info" if FormulaManager is None else "model_spec"
#: Whether wald_test returns scalars unless told otherwise.
SCALAR_WALD = FormulaManager is not None

STOCK_COV_TYPES = (
    "nonrobust",
    "fixed scale",
    "HC0",
    "HC1",
    "HC2",
    "HC3",
    "HAC",
    "hac-panel",
    "hac-groupsum",
    "cluster",
    *(() if FormulaManager is None else ("cluster-jk", "cluster-crv3")),
)


def is_stock(cov_type: object) -> bool:
    """Whether statsmodels knows this covariance type, in any of its spellings."""
    spellings = (*STOCK_COV_TYPES, "fixed_scale", "nw-panel", "nw-groupsum")
    return isinstance(cov_type, str) and cov_type.lower() in [name.lower() for name in spellings]


def uses_patsy() -> bool:
    return FormulaManager is None or statsmodels.formula.options.formula_engine == "patsy"


def eval_env(namespace: dict[str, Any]) -> Any:
    """A namespace in the form that from_formula takes."""
    return patsy.EvalEnvironment([namespace]) if FormulaManager is None else namespace


def constraints(hypotheses: Any, names: Sequence[Any]) -> tuple[Array, Array]:
    """R and q of the hypotheses R b = q, in any form that statsmodels takes."""
    names = [str(name) for name in names]
    if uses_patsy():
        parsed = patsy.DesignInfo(names).linear_constraint(hypotheses)
        matrix, values = parsed.coefs, parsed.constants
    else:
        parsed = FormulaManager().get_linear_constraints(hypotheses, names)
        matrix, values = parsed.constraint_matrix, parsed.constraint_values
    return np.asarray(matrix, dtype=float), np.asarray(values, dtype=float).ravel()


def shallow_copy(source: Any, cls: type | None = None) -> Any:
    """A copy one level deep, made without a constructor and without rerunning a formula."""
    copy: Any = object.__new__(cls or type(source))
    vars(copy).update(
        {k: v.copy() if type(v) in (dict, list) else v for k, v in vars(source).items()}
    )
    return copy


def copy_model(model: Any) -> Any:
    """A copy of a model that shares its arrays, so that remove_data on one spares the other."""
    copy = shallow_copy(model)
    copy.data = shallow_copy(model.data)
    for name, value in vars(model).items():
        if isinstance(value, MethodType) and value.__self__ is model:
            vars(copy)[name] = MethodType(value.__func__, copy)
        elif name in _TUNED:
            vars(copy)[name] = deepcopy(value)
    return copy
