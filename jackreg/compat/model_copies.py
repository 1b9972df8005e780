"""Copies of a statsmodels model that hold some of its rows, and keep all its options."""

from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.base.data import ModelData
from statsmodels.base.model import Model

from jackreg.compat.versions import copy_model, shallow_copy
from jackreg.core.arrays import Mask

_NAMING = ("k_constant", "const_idx", "_param_names", "_cov_names")


def with_own_parts(model: Any) -> Any:
    """A copy of a model, with copies of the parts that statsmodels writes to.

    A GEE's refits write to its `cov_struct`. A zero-inflated model predicts by writing the new rows
    into its count model, and leaves them there when the delta method's complex step fails.
    """
    copy = copy_model(model)
    if hasattr(model, "cov_struct"):
        copy.cov_struct = shallow_copy(model.cov_struct)
        copy.cov_struct.model, copy._fit_history = copy, deepcopy(model._fit_history)
    if hasattr(model, "model_infl"):
        counts = copy.model_main = copy_model(model.model_main)
        for name in ("endog", "exog", "offset", "exposure"):
            vars(counts).pop(name, None)
            if name in vars(model):
                setattr(counts, name, getattr(model, name))
    return copy


def bare(model: Any) -> Any:
    """A copy without the data frame and the formula, which is cheap to cut and to send away."""
    copy, data = with_own_parts(model), object.__new__(ModelData)
    vars(data).update({name: getattr(model.data, name, None) for name in _NAMING})
    data._cache = {"xnames": model.data.xnames, "ynames": model.data.ynames}
    copy.data = data
    for name, value in vars(copy).items():
        if isinstance(value, Model) and value is not model:
            vars(copy)[name] = bare(value)
    if hasattr(copy, "_transparams"):
        copy._transparams = False  # A later or failed fit may have left alpha as its logarithm.
    return copy


def with_rows(model: Any, keep: Mask) -> Any:
    """A copy in which everything that has an entry for each row is cut to the kept rows."""
    copy = copy_model(model)
    state = vars(copy)
    state.update({name: _cut(value, keep) for name, value in state.items()})
    if "nobs" in state:
        state["nobs"] = type(state["nobs"])(keep.sum())
    return copy


def _cut(value: Any, keep: Mask) -> Any:
    count = len(keep)
    if isinstance(value, np.ndarray):
        return value[keep] if value.ndim and len(value) == count else value
    if isinstance(value, pd.Series | pd.DataFrame | pd.Categorical):
        return value[keep] if len(value) == count else value
    if sparse.issparse(value):
        return value.tocsr()[keep] if value.shape[0] == count else value
    if isinstance(value, Model):
        return with_rows(value, keep) if len(value.endog) == count else value
    if type(value) is dict:
        return {name: _cut(item, keep) for name, item in value.items()}
    if type(value) in (list, tuple):
        if len(value) == count:
            return type(value)(item for item, kept in zip(value, keep, strict=True) if kept)
        return type(value)(_cut(item, keep) for item in value)
    return value


def hurdle_with_rows(model: Any, keep: Mask) -> Any:
    """Its second part holds the positive counts alone, and its first lists the zeros."""
    copy = with_rows(model, keep)
    copy.model2 = with_rows(model.model2, keep[model.endog > 0])
    copy.model1.zero_idx = np.flatnonzero(copy.endog == 0)
    copy.model1.nonzero_idx = np.flatnonzero(copy.endog)
    return copy


def conditional_with_rows(model: Any, keep: Mask) -> Any:
    """Its terms are listed by group, so the constructor sorts the kept rows again."""
    options = {"groups": np.asarray(model.groups)[keep], "hasconst": False}
    if getattr(model, "offset", None) is not None:
        options["offset"] = np.asarray(model.offset)[keep]
    copy = type(model)(model.endog[keep], model.exog[keep], **options)
    if hasattr(model, "k_cat"):
        copy.k_cat = model.k_cat
    return copy
