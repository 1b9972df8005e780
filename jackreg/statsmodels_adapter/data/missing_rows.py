"""Saying how many rows a model has dropped for missing values, and for which columns."""

from typing import Any

import numpy as np
import pandas as pd

from jackreg.errors import listing
from jackreg.statsmodels_adapter.data.fitted_frame import columns_in


def _missing_by_column(model: Any, dropped: list[int]) -> dict[Any, int]:
    """The formula's columns, and for the rows that those do not explain, any that could."""
    frame = getattr(model.data, "frame", None)
    if not isinstance(frame, pd.DataFrame) or len(frame) != len(model.endog) + len(dropped):
        return {}
    frame = frame.loc[:, ~frame.columns.duplicated()]
    gaps = frame.iloc[dropped].isna()
    terms = [str(getattr(model, "formula", "")), *getattr(model, "excluded_terms", ())]
    names = [name for name in columns_in(" ".join(terms), frame) if gaps[name].any()]
    unexplained = gaps[~gaps[names].any(axis=1).to_numpy()]
    kept = np.delete(np.arange(len(frame)), dropped)
    names += [
        name for name in frame.columns[unexplained.any()] if frame[name].iloc[kept].notna().all()
    ]
    return dict(gaps[names].sum().sort_values(ascending=False, kind="stable").items())


def describe_dropped(count: int, total: int, by_column: dict[Any, int]) -> list[str]:
    if not count:
        return []
    columns = listing([f"{name} ({missing:,})" for name, missing in by_column.items()])
    return [
        f"{count:,} of the {total:,} rows {'was' if count == 1 else 'were'} dropped for missing "
        f"values{f', in {columns}' if columns else ''}."
    ]


def missing_rows_notes(model: Any) -> list[str]:
    dropped = getattr(model.data, "missing_row_idx", ())
    if not len(dropped):
        return []
    total = len(model.endog) + len(dropped)
    return describe_dropped(len(dropped), total, _missing_by_column(model, list(dropped)))
