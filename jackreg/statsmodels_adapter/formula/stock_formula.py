"""The cautions about a formula, for a design that statsmodels has built."""

import contextlib
from typing import Any

import pandas as pd
import patsy

from jackreg.inputs.formula.factors import spelt_nan
from jackreg.inputs.formula.terms import (
    check_reference_levels,
    column_of,
    warn_of_bar,
    warn_of_text_read_as_missing,
)
from jackreg.inputs.frames import to_pandas
from jackreg.inputs.spelling import warn_of_lookalikes
from jackreg.statsmodels_adapter.versions import SPEC


def check_stock_formula(model: Any) -> None:
    """Warn of lookalike levels, text read as missing, a '|', and an unused reference level."""
    spec = getattr(model.data, SPEC, None)
    if not isinstance(spec, patsy.DesignInfo):
        for code, (_, state) in getattr(spec, "encoder_state", {}).items():
            warn_of_lookalikes(list(state.get("categories", ())), f"The factor {code}")
        return
    if spec.factor_infos is None or model.exog is None:
        return
    frame = getattr(model.data, "frame", None)
    for factor, info in spec.factor_infos.items():
        if info.categories is not None:
            warn_of_lookalikes(list(info.categories), f"The factor {factor.name()}")
            if len(getattr(model.data, "missing_row_idx", ())):
                _check_dropped(factor.name(), to_pandas(frame), model.data.missing_row_idx)
        if isinstance(factor, patsy.EvalFactor) and frame is not None:
            with contextlib.suppress(patsy.PatsyError):  # The frame has lost the column.
                warn_of_bar(factor, info.state, frame)
    if len(spec.column_names) == model.exog.shape[1]:
        check_reference_levels(spec, model.exog)


def _check_dropped(code: str, frame: Any, dropped: list[int]) -> None:
    name = column_of(code)
    if isinstance(frame, pd.DataFrame) and name in frame.columns and max(dropped) < len(frame):
        column = frame[name].iloc[dropped]
        if column.dtype != "category" or name != code:
            warn_of_text_read_as_missing(code, spelt_nan(column.dropna().unique()))
