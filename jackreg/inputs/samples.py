"""One-dimensional samples."""

from typing import Any

import numpy as np
import pandas as pd

from jackreg.core.arrays import Array, Mask
from jackreg.errors import JackknifeError, check_choice, warn
from jackreg.inputs.columns import as_numbers, name_rows, refuse_dask
from jackreg.inputs.statistic.containers import LABELLED, as_container

_DURATIONS = ("timedelta", "timedelta64")
_DATES = ("date", "datetime", "datetime64", "period", "time")
#: Below this many seconds, a count of nanoseconds fits in a 64-bit integer.
_MOST_SECONDS = 9e9
_NANOSECONDS_PER_SECOND = 1e9
#: A larger value counts as infinite, since sums of a few such values would overflow.
_LARGEST_VALUE = 1e307


def _kind(values: Any) -> str:
    """pandas' name for the type of the values, if they may be times."""
    try:
        array = np.asarray(as_container(values))
    except ValueError:  # Rows of unequal length, which as_numbers reports.
        return "mixed"
    return pd.api.types.infer_dtype(array.ravel()) if array.dtype.kind in "mMO" else "numbers"


def check_same_units(x: Any, y: Any) -> None:
    """Refuse to compare durations with plain numbers, whose unit is unknown."""
    for name, values in (("x", x), ("y", y)):
        refuse_dask(values, name)
    if (_kind(x) in _DURATIONS) != (_kind(y) in _DURATIONS):
        raise JackknifeError(
            "Durations are given for only one of x and y. Divide them by the other's unit, as in "
            "pandas.Series(durations) / pandas.Timedelta(seconds=1)."
        )


def _without_times(values: Any, name: str) -> Any:
    """Count durations in nanoseconds, whatever unit stores them, and refuse dates."""
    refuse_dask(values, name)
    if (kind := _kind(values)) not in _DURATIONS + _DATES:
        return values
    data = as_container(values)
    array = np.asarray(data)
    column = next(iter(data.columns)) if hasattr(data, "columns") else getattr(data, "name", None)
    subject = name if column in (None, "") else f"{name} (column {column!r})"
    if kind in _DATES:
        raise JackknifeError(
            f"{subject} holds dates or times, which are not numbers. Give the time since an "
            "origin, for example the days (dates - dates.min()) / pandas.Timedelta(days=1) of a "
            "pandas datetime column."
        )
    if array.dtype.kind == "O":
        array = pd.to_timedelta(array.ravel()).to_numpy().reshape(array.shape)
    if np.datetime_data(array.dtype)[0] in ("Y", "M"):
        raise JackknifeError(
            f"{subject} holds months or years, which have no fixed length. Give their counts, "
            "with astype(float)."
        )
    warn(
        f"{subject} holds durations, so the results are in nanoseconds. To choose the unit, "
        "divide by it first, as in pandas.Series(durations) / pandas.Timedelta(seconds=1)."
    )
    # By way of seconds where nanoseconds would overflow, which is beyond 292 years.
    seconds = array / np.timedelta64(1, "s")
    counts = np.where(
        np.abs(seconds) < _MOST_SECONDS,
        array / np.timedelta64(1, "ns"),
        _NANOSECONDS_PER_SECOND * seconds,
    )
    return pd.DataFrame(counts, data.index) if isinstance(data, LABELLED) else counts


def read_sample(values: Any, name: str, nan_policy: str) -> tuple[Array, pd.Index]:
    """A one-dimensional sample of finite numbers, and its labels or positions.

    Under "propagate" the NaNs stay in.
    """
    check_choice("nan_policy", nan_policy, ("raise", "omit", "propagate"))
    numbers = as_numbers(_without_times(values, name), name)
    array = np.asarray(numbers)
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise JackknifeError(f"{name} has shape {array.shape}. Give one column of numbers.")
    array = array.reshape(-1)
    index = numbers.index if isinstance(numbers, LABELLED) else pd.RangeIndex(len(array))
    if (huge := np.abs(array) > _LARGEST_VALUE).any():
        raise JackknifeError(
            f"{name} is infinite in {name_rows(huge, index)}. Correct or remove those rows."
        )
    missing: Mask = np.isnan(array)
    if missing.any() and nan_policy == "raise":
        raise JackknifeError(
            f"{name} is missing in {name_rows(missing, index)}. Remove those rows, or pass "
            "nan_policy='omit'."
        )
    if missing.any() and nan_policy == "omit":
        array, index = array[~missing], index[~missing]
    if len(array) < 2:
        raise JackknifeError(
            f"A jackknife needs at least 2 usable observations, and {name} has {len(array)}."
        )
    return array, index
