"""The data of a general statistic, and one-dimensional samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jackreg.core.arrays import Array, Ints, Mask
from jackreg.errors import JackknifeError, check_choice
from jackreg.inputs.alignment import Origin, Stage
from jackreg.inputs.columns import as_numbers, name_rows, refuse_dask

_LABELLED = pd.Series | pd.DataFrame


@dataclass(frozen=True)
class Dataset:
    """One array or frame, or several paired by row. Each is one argument of a statistic."""

    parts: tuple[Any, ...]
    index: pd.Index | None

    @classmethod
    def of(cls, data: Any) -> "Dataset":
        paired = (
            isinstance(data, tuple | list)
            and len(data) > 0
            and (
                np.ndim(data[0]) > 0
                if isinstance(data, tuple)
                else isinstance(data[0], np.ndarray | _LABELLED)
            )
        )
        given = data if paired else [data]
        for part in given:
            refuse_dask(part, "A general statistic")
        parts = tuple(
            part if isinstance(part, _LABELLED) else np.asanyarray(part) for part in given
        )
        lengths = [len(part) if part.ndim else 0 for part in parts]
        if len(set(lengths)) > 1:
            raise JackknifeError(
                f"The paired arrays have lengths {lengths}. Give them the same rows."
            )
        if lengths[0] < 2:
            raise JackknifeError(f"data has {lengths[0]} rows, and at least 2 are needed.")
        indexes = [part.index for part in parts if isinstance(part, _LABELLED)]
        if any(not index.equals(indexes[0]) for index in indexes):
            raise JackknifeError(
                "The paired arrays have different indexes. Align them, or pass to_numpy() of each."
            )
        return cls(parts, indexes[0] if indexes else None)

    def __len__(self) -> int:
        return len(self.parts[0])

    @property
    def origin(self) -> Origin:
        frames = [part for part in self.parts if isinstance(part, pd.DataFrame)]
        return (
            Origin.of_frame(frames[0]) if frames else Origin([Stage(len(self), self.index, None)])
        )

    def take(self, rows: Ints) -> tuple[Any, ...]:
        """Copies, so that a statistic that sorts in place cannot change the user's data."""
        return tuple(part.take(rows, axis=0) for part in self.parts)

    def whole(self) -> tuple[Any, ...]:
        return tuple(part.copy() for part in self.parts)


def read_sample(values: Any, name: str, nan_policy: str) -> tuple[Array, pd.Index]:
    """A one-dimensional sample of finite numbers, and its labels or positions.

    Under "propagate" the NaNs stay in.
    """
    check_choice("nan_policy", nan_policy, ("raise", "omit", "propagate"))
    numbers = as_numbers(values, name)
    array = np.asarray(numbers)
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise JackknifeError(f"{name} has shape {array.shape}. Give one column of numbers.")
    array = array.reshape(-1)
    index = numbers.index if isinstance(numbers, _LABELLED) else pd.RangeIndex(len(array))
    if (huge := np.abs(array) > 1e307).any():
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
            f"{name} has {len(array)} usable observations, and a jackknife needs at least 2."
        )
    return array, index


def read_resamples(indices: Any, n: int) -> Ints:
    """The user's own bootstrap indices, as a compact copy."""
    given = np.asarray(indices)
    if given.ndim != 2 or given.shape[1] != n or len(given) < 2 or given.dtype.kind not in "iu":
        raise JackknifeError(
            f"indices has shape {given.shape} and dtype {given.dtype}. Give integers, with a row "
            f"for each of at least 2 resamples and {n:,} columns."
        )
    if given.min() < 0 or given.max() >= n:
        raise JackknifeError(
            f"indices run from {given.min()} to {given.max()}. Give positions from 0 to {n - 1}; "
            "R's start at 1."
        )
    return given.astype(np.min_scalar_type(n))
