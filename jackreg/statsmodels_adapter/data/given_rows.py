"""The rows of a model as the user gave them, where the model holds them in another form."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import handle_data
from statsmodels.regression.mixed_linear_model import MixedLM

from jackreg.inputs.alignment import Origin
from jackreg.statsmodels_adapter.data import model_data
from jackreg.statsmodels_adapter.data.dropped_rows import (
    UnrecordedOrigin,
    find_dropped,
    has_unrecorded_rows,
)
from jackreg.statsmodels_adapter.versions import shallow_copy

_ROW_ARGUMENTS = ("weights", "offset", "exposure")

_TRIMMED = (
    "With missing='drop', MixedLM keeps only the columns of its formulas, and does not record "
    "which rows it dropped."
)
_UNRECORDED = (
    "The model does not record which rows it dropped, and the data frame does not show that, or "
    "has changed since the fit."
)


def as_given(model: Any) -> Any:
    """A stand-in whose `endog`, `exog` and `data` can be matched with the user's frame.

    A truncated model drops rows, and the ordinal and nominal GEE repeat them. Others add the
    names of their extra parameters to those of the columns, or code their response.
    """
    if hasattr(model, "endog_orig"):
        data = handle_data(model.endog_orig, model.exog_orig, hasconst=False)
        data.frame = getattr(model.data, "frame", None)
    else:
        data = shallow_copy(model.data)
    if isinstance(data.orig_exog, pd.DataFrame):
        data.xnames = list(data.orig_exog.columns)
    if np.ndim(data.orig_endog) == 2 and np.shape(data.orig_endog)[1] > 1:
        data.ynames = None  # The column of that name holds the categories, and not their dummies.
    exog = np.zeros((len(data.endog), 0)) if data.exog is None else data.exog
    given = SimpleNamespace(data=data, endog=data.endog, exog=exog)
    if hasattr(model, "formula"):
        given.formula = model.formula
    for name in _ROW_ARGUMENTS:
        values: Any = getattr(model, name, None)
        if np.shape(values) == (len(data.endog),):
            setattr(given, name, values)
    if has_unrecorded_rows(given):
        data.missing_row_idx = find_dropped(given)
    if _may_be_trimmed(model):
        data.frame = _with_own_groups(model, data.frame)
    return given


def origin(model: Any, given: Any) -> Origin:
    """Where the rows of `given`, which stands in for `model`, came from."""
    known = model_data.origin(given)
    if _may_be_trimmed(model):
        return UnrecordedOrigin(**vars(known), reason=_TRIMMED)
    if has_unrecorded_rows(given):
        by_label = given.data.frame.index.is_unique
        return UnrecordedOrigin(**vars(known), reason=_UNRECORDED, has_columns=by_label)
    return known


def _may_be_trimmed(model: Any) -> bool:
    """MixedLM forgets its `missing`, but "drop" leaves complete columns in sorted order."""
    frame = getattr(model.data, "frame", None)
    return (
        isinstance(model, MixedLM)
        and isinstance(frame, pd.DataFrame)
        and len(frame) == len(model.endog)
        and frame.columns.is_monotonic_increasing
        and bool(frame.notna().all(axis=None))
    )


def _with_own_groups(model: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """A random intercept is named after the column of groups, or "Group" if they had no name."""
    has_intercept = model.k_re > 0 and np.all(model.exog_re[:, 0] == 1)
    name = model.data.exog_re_names[0] if has_intercept else "Group"
    if name == "Group" or name in frame.columns or not frame.index.equals(model.data.row_labels):
        return frame
    return frame.assign(**{name: np.asarray(model.groups)})
