"""The rows of a model as the user gave them, where the model holds them in another form."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import handle_data

from jackreg.statsmodels_adapter.versions import shallow_copy

_ROW_ARGUMENTS = ("weights", "offset", "exposure")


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
    return given
