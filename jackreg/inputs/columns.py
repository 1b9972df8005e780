"""Columns of any dtype as the plain numbers or labels that they stand for."""

import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jackreg.core.arrays import Array, Mask
from jackreg.errors import JackknifeError, listing, warn

_NUMBER = re.compile(r"\s*[-+\u2212(]?[$€£]?\s*[.,]?\d[\d.,' \u00a0]*(e[-+]?\d+)?\s*[%)]?\s*", re.I)
#: From pandas 3 on, writing to a frame never reaches a shallow copy of it.
_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
#: Copying this many cells takes a small part of the time of the quickest fit.
_CHEAP_COPY = 100_000
#: This many distinct values are enough to tell whether most of a column's values are numbers.
_SAMPLED_VALUES = 200
#: Up to this many whole numbers stored as text may well be the codes of a factor.
_MOST_CODES = 10


def plain(column: Any) -> Any:
    """Nullable, Arrow and narrow numbers as 64-bit NumPy ones. Anything else is unchanged."""
    if not isinstance(column, pd.Series) or column.dtype == np.float64:
        return column
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column
    if types.is_bool_dtype(dtype):
        if not column.hasnans:
            return column.astype(bool)
        return pd.Series(column.to_numpy(object, na_value=None), column.index, name=column.name)
    if types.is_integer_dtype(dtype) and not column.hasnans:
        return column if dtype in (np.int64, np.uint64) else column.astype(np.int64)
    if types.is_numeric_dtype(dtype) and not types.is_complex_dtype(dtype):
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=column.name)
    return column


def is_dask(data: object) -> bool:
    return hasattr(type(data), "__dask_graph__")


def refuse_dask(data: object, name: str) -> None:
    if is_dask(data):
        raise JackknifeError(
            f"{name} is not offered on Dask, where jackreg.ols and jackreg.wls take a formula and "
            "a frame. Call compute() first, if the data fit in memory."
        )


def copy_shares_writes(cells: int) -> bool:
    """Whether writing to a frame of this size reaches the copy that `as_frame` made of it."""
    return not _COPY_ON_WRITE and cells > _CHEAP_COPY


def as_frame(data: Any) -> pd.DataFrame:
    """The data as a DataFrame that the user's later sorting does not reach."""
    refuse_dask(data, "from_formula")
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPY_ON_WRITE and data.size <= _CHEAP_COPY)
    if hasattr(type(data), "collect"):
        raise JackknifeError(f"data is a {type(data).__name__}. Call collect() on it first.")
    reason = ""
    try:
        if data is not None and not isinstance(data, str):
            return pd.DataFrame(to_pandas(data))
    except (TypeError, ValueError) as error:
        reason = f" that makes no table ({error})"
    raise JackknifeError(f"data is a {type(data).__name__}{reason}. Give a pandas DataFrame.")


def as_numbers(values: Any, name: str) -> Any:
    """The values in float64, still labelled if they were. Missing ones become NaN."""
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values
    if isinstance(values, pd.DataFrame):
        if all(dtype == np.float64 for dtype in values.dtypes):
            return values
        table = np.empty(values.shape[::-1])
        for row, (label, column) in zip(table, values.items(), strict=True):
            row[:] = as_numbers(column, f"Column {label!r} of {name}")
        return pd.DataFrame(table.T, values.index, values.columns, copy=False)
    if isinstance(values, pd.Series):
        if values.dtype == np.float64:
            return values
        return pd.Series(_floats(plain(values), name), values.index, name=values.name)
    refuse_dask(values, name)
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    if hasattr(type(values), "to_pandas"):
        return as_numbers(to_pandas(values), name)
    return _floats(values, name)


def _floats(values: Any, name: str) -> Array:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise JackknifeError(f"{name} has rows of unequal length. Give a full array.") from error
    if array.dtype.kind in "biuf":
        return array.astype(float, copy=False)
    if array.dtype.kind in "mM":
        label = getattr(values, "name", None)
        name = f"{name} (column {label!r})" if label and repr(label) not in name else name
        raise JackknifeError(times_are_not_numbers(name, array.dtype))
    missing = pd.isna(array)
    for value in array[~missing]:
        if not isinstance(value, numbers.Number | np.bool_) or isinstance(value, complex):
            remedy = "Convert it first, for example with pandas.to_numeric"
            if isinstance(value, str):
                value, remedy = _worst_of(
                    [each for each in array[~missing] if isinstance(each, str)]
                )
            raise JackknifeError(f"{name} holds {value!r}, which is not a real number. {remedy}.")
    return np.asarray(np.where(missing, np.nan, array.astype(object)), dtype=float)


def times_are_not_numbers(name: str, dtype: Any) -> str:
    """The message for dates or durations where numbers are needed."""
    if dtype.kind == "m":
        return (
            f"{name} holds durations (timedelta), which are not real numbers. Choose a unit: "
            "divide by pd.Timedelta(days=1), for example."
        )
    return (
        f"{name} holds dates, which are not real numbers. Choose an origin and a unit: subtract "
        "the first date and divide by pd.Timedelta(days=1), for example."
    )


def _worst_of(values: Any) -> tuple[Any, str]:
    """The value that has kept a column from being read as numbers, if one has, and the remedy."""
    column = pd.Series(values, dtype=object).dropna()
    unread = column[pd.to_numeric(column, errors="coerce").isna()]
    value = (unread if len(unread) else column).iloc[0]
    remedy = "Convert it with pandas.to_numeric"
    if isinstance(value, str) and "," in value:
        remedy = "Read the file with thousands=',' or decimal=',', whichever the comma is"
    elif len(unread):
        remedy += ", to which errors='coerce' makes such a value missing"
    return str(value) if isinstance(value, str) else value, remedy


def check_not_numbers_as_text(name: str, distinct: Any) -> None:
    """Stop a column of numbers stored as text from becoming a factor unnoticed."""
    sample = list(distinct[:_SAMPLED_VALUES])
    numeric = [
        value
        for value in sample
        if (isinstance(value, numbers.Number) and not isinstance(value, bool | np.timedelta64))
        or (isinstance(value, str) and _NUMBER.fullmatch(value))
    ]
    if 2 * len(numeric) <= len(sample):
        return
    example, remedy = _worst_of(distinct)
    message = (
        f"Column {name!r} holds numbers stored as text or objects, such as {example!r}, which a "
        f"formula takes as a factor with {len(distinct):,} levels. {remedy}, or write C({name}) "
        "if it is a factor."
    )
    if len(distinct) > _MOST_CODES or not all(str(value).isdigit() for value in sample):
        raise JackknifeError(message)
    warn(message)


def name_rows(bad: Mask, index: pd.Index | None) -> str:
    """Name the marked rows by their labels, or else by their positions."""
    where = np.flatnonzero(bad)
    return listing(where if index is None else index[where], "row")


def check_finite(columns: Sequence[tuple[Any, Array]], index: pd.Index | None) -> None:
    """Refuse missing and infinite values, by column and row."""
    for name, column in columns:
        for kind, bad in (("infinite", np.isinf(column)), ("missing", np.isnan(column))):
            if bad.any():
                remedy = " Or pass missing='drop'." if kind == "missing" else ""
                raise JackknifeError(
                    f"Column {name!r} is {kind} in {name_rows(bad, index)}. "
                    f"Correct or remove those rows.{remedy}"
                )


def check_weights(
    weights: Array, index: pd.Index | None, name: str = "weights", missing: str = "raise"
) -> None:
    """Refuse weights that are negative or infinite, or missing unless such rows are dropped."""
    if missing == "drop":
        weights = np.where(np.isnan(weights), 0, weights)
    if len(weights) and not (weights.min() >= 0 and weights.max() < np.inf):
        bad = ~((weights >= 0) & (weights < np.inf))
        raise JackknifeError(
            f"{name} is negative, infinite or missing in {name_rows(bad, index)}. "
            "Give finite weights of zero or more."
        )


# Tables of other libraries, and mappings, as pandas frames.


def polars_as_pandas(frame: Any) -> pd.DataFrame:
    """A Polars frame in pandas by way of NumPy, which needs no pyarrow."""
    return pd.DataFrame({column.name: column.to_numpy() for column in frame.get_columns()})


def to_pandas(data: Any) -> Any:
    """A Polars or Arrow table or column in pandas. Anything else is unchanged."""
    if not hasattr(type(data), "to_pandas"):
        return data
    try:
        return data.to_pandas()
    except ImportError:  # Polars converts through pyarrow, which it does not require.
        if hasattr(data, "get_columns"):
            return polars_as_pandas(data)
        return pd.Series(data.to_numpy(), name=data.name)


def split_matrices(data: Any) -> tuple[Any, dict[str, Any]]:
    """A mapping without its matrices, which no frame can hold, and those matrices."""
    if not isinstance(data, Mapping):
        return data, {}
    try:
        matrices = {name: values for name, values in data.items() if np.ndim(values) == 2}
    except ValueError as error:
        raise JackknifeError("data holds a matrix with rows of unequal length.") from error
    rest = {name: values for name, values in data.items() if name not in matrices}
    if matrices and not any(np.ndim(values) for values in rest.values()):
        first = next(iter(matrices.values()))
        index = first.index if isinstance(first, pd.DataFrame) else pd.RangeIndex(len(first))
        return pd.DataFrame(rest, index), matrices
    return rest, matrices
