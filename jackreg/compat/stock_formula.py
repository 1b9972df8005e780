"""The cautions about a formula, for a design that statsmodels has built."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd
import patsy

from jackreg.compat.versions import SPEC
from jackreg.errors import warn
from jackreg.inputs.columns import plain, to_pandas
from jackreg.inputs.formula.factors import spelt_nan
from jackreg.inputs.formula.terms import (
    check_reference_levels,
    column_of,
    warn_of_bar,
    warn_of_levels,
    warn_of_powers,
    warn_of_text_read_as_missing,
)

#: NumPy takes the logarithm of an int8 in float16, which is right to within this share.
_HALF_PRECISION = 1e-2


def check_stock_formula(model: Any) -> None:
    """Warn of terms and levels that do not mean what their author is likely to intend."""
    spec = getattr(model.data, SPEC, None)
    if isinstance(formula := getattr(model, "formula", None), str):
        warn_of_powers(formula, caret_is_power=hasattr(spec, "encoder_state"))
    if not isinstance(spec, patsy.DesignInfo):
        for code, (_, state) in getattr(spec, "encoder_state", {}).items():
            warn_of_levels(code, list(state.get("categories", ())))
        return
    if spec.factor_infos is None or model.exog is None:
        return
    frame = getattr(model.data, "frame", None)
    for factor, info in spec.factor_infos.items():
        if info.categories is not None:
            warn_of_levels(factor.name(), list(info.categories))
            if len(getattr(model.data, "missing_row_idx", ())):
                _check_dropped(factor.name(), to_pandas(frame), model.data.missing_row_idx)
        if isinstance(factor, patsy.EvalFactor) and frame is not None:
            with contextlib.suppress(patsy.PatsyError):  # The frame has lost the column.
                warn_of_bar(factor, info.state, frame)
                if info.categories is None and isinstance(frame, pd.DataFrame):
                    _check_overflow(factor, info.state, frame)
    if len(spec.column_names) == model.exog.shape[1]:
        check_reference_levels(spec, model.exog)


def _check_dropped(code: str, frame: Any, dropped: list[int]) -> None:
    name = column_of(code)
    if isinstance(frame, pd.DataFrame) and name in frame.columns and max(dropped) < len(frame):
        column = frame[name].iloc[dropped]
        if column.dtype != "category" or name != code:
            warn_of_text_read_as_missing(code, spelt_nan(column.dropna().unique()))


def _check_overflow(factor: patsy.EvalFactor, state: dict[str, Any], frame: pd.DataFrame) -> None:
    """read_stata gives small integers, whose arithmetic wraps round."""
    narrow = [
        name
        for name, dtype in frame.dtypes.items()
        if dtype.kind in "iu" and dtype.itemsize < 8 and str(name) in factor.code
    ]
    if not narrow or factor.code in narrow or not frame.columns.is_unique:
        return
    wide = frame.copy(deep=False)
    for name in narrow:
        wide[name] = plain(frame[name])
    with np.errstate(all="ignore"):
        fitted, meant = (np.asarray(factor.eval(state, each), float) for each in (frame, wide))
    if not np.allclose(fitted, meant, _HALF_PRECISION, 0, equal_nan=True):
        warn(
            f"The term {factor.code} has overflowed in the fit, since {narrow[0]} is stored as "
            f"{frame[narrow[0]].dtype}. Convert it with astype(float), and fit again."
        )
