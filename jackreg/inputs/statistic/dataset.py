"""The data of a general statistic."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jackreg.core.arrays import Ints, Mask
from jackreg.errors import JackknifeError
from jackreg.inputs.alignment import Origin, Stage
from jackreg.inputs.columns import refuse_dask
from jackreg.inputs.frames import polars_as_pandas
from jackreg.inputs.labels import UnitLabels
from jackreg.inputs.statistic import containers
from jackreg.inputs.statistic.containers import LABELLED, Container, is_polars


def _is_paired(data: Any) -> bool:
    if not isinstance(data, tuple | list) or not data:
        return False
    if isinstance(data[0], LABELLED) or is_polars(data[0]):
        return True
    return np.ndim(data[0]) > 0 if isinstance(data, tuple) else isinstance(data[0], np.ndarray)


@dataclass(frozen=True)
class Dataset:
    """One array or frame, or several paired by row. Each is one argument of a statistic.

    Attributes
    ----------
    index : the labels of the rows, if a part has them
    was_narrow : whether some numbers were given in fewer bits
    """

    parts: tuple[Container, ...]
    index: pd.Index | None
    was_narrow: bool = False

    @classmethod
    def of(cls, data: Any) -> "Dataset":
        given = data if _is_paired(data) else [data]
        for part in given:
            refuse_dask(part, "A general statistic")
        parts = [containers.as_container(part) for part in given]
        lengths = [len(part) if part.shape else 0 for part in parts]
        if len(set(lengths)) > 1:
            raise JackknifeError(
                f"The paired arrays have lengths {lengths}. Give them the same rows."
            )
        if lengths[0] < 2:
            raise JackknifeError(f"data has {lengths[0]} rows, and at least 2 are needed.")
        indexes = [part.index for part in parts if isinstance(part, LABELLED)]
        if any(not index.equals(indexes[0]) for index in indexes):
            raise JackknifeError(
                "The paired arrays have different indexes. Align them, or pass to_numpy() of each."
            )
        return cls(tuple(parts), indexes[0] if indexes else None)

    def __len__(self) -> int:
        return len(self.parts[0])

    @property
    def origin(self) -> Origin:
        for part in self.parts:
            if isinstance(part, pd.DataFrame):
                return Origin.of_frame(part)
        stages = [Stage(len(self), self.index, None)]
        for part in self.parts:
            if is_polars(part) and len(part.shape) == 2:
                return Origin(stages, partial(_in_pandas, part))
        return Origin(stages)

    @property
    def rows(self) -> UnitLabels:
        return UnitLabels("row", pd.RangeIndex(len(self)) if self.index is None else self.index)

    def take(self, rows: Ints) -> tuple[Container, ...]:
        """Copies, so that a statistic that sorts in place cannot change the user's data."""
        return tuple(containers.take(part, rows) for part in self.parts)

    def whole(self) -> tuple[Container, ...]:
        return tuple(map(containers.copy, self.parts))

    def only(self, rows: Ints) -> "Dataset":
        index = None if self.index is None else self.index[rows]
        return replace(self, parts=self.take(rows), index=index)

    def widened(self) -> "Dataset":
        """In 64 bits, since the jackknife multiplies a statistic's rounding error by n."""
        parts = tuple(map(containers.widened, self.parts))
        was_narrow = any(new is not old for new, old in zip(parts, self.parts, strict=True))
        return replace(self, parts=parts, was_narrow=was_narrow)

    def polars_as_arrays(self) -> "Dataset":
        parts = tuple(np.asarray(part) if is_polars(part) else part for part in self.parts)
        return replace(self, parts=parts)

    def missing_cells(self) -> Mask:
        """Rows x the columns of all parts."""
        return np.hstack([containers.missing_cells(part) for part in self.parts])

    def with_column_from(self, column: int, rows: Ints) -> tuple[Container, ...]:
        """Copies in which one column of `missing_cells` takes its values from these rows."""
        parts = list(self.whole())
        for k, part in enumerate(parts):
            if 0 <= column < (width := containers.missing_cells(part).shape[1]):
                parts[k] = containers.with_column_from(part, column, rows)
            column -= width
        return tuple(parts)


def _in_pandas(frame: Container, column: str) -> pd.DataFrame:
    return polars_as_pandas(frame)
