"""The one way in which weights, groups and other per-row values follow their rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jackreg.core.arrays import Ints
from jackreg.errors import JackknifeError, listing


class Stage(NamedTuple):
    """The data before some rows were dropped, and where the rows in use were then."""

    length: int
    labels: pd.Index | None
    used: Ints | None


@dataclass(frozen=True)
class Origin:
    """Where the rows in use came from.

    Attributes
    ----------
    stages : from the data as given to the rows in use
    frame : gives the data's rows in use, if there is a frame
    """

    stages: list[Stage]
    frame: Callable[[], pd.DataFrame] | None = None

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, used: Ints | None = None) -> "Origin":
        stages = [Stage(len(frame), frame.index, used)]
        if used is None:
            return cls(stages, lambda: frame)
        return cls([*stages, Stage(len(used), frame.index[used], None)], lambda: frame.iloc[used])

    @property
    def labels(self) -> pd.Index | None:
        return self.stages[-1].labels

    def align(self, values: Any, name: str) -> pd.Series:
        """One value for each row in use, from a column name, a Series or an array."""
        if isinstance(values, str):
            return self._column(values, name)
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if isinstance(values, pd.Series) and self.labels is not None:
            return self._by_label(values, name)
        if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
            shape = np.shape(values)
            if len(shape) != 1 and shape[1:] != (1,):
                raise JackknifeError(f"{name} has shape {shape}. Give one value for each row.")
            values = values if len(shape) == 1 else np.asarray(values)[:, 0]
        series = pd.Series(values)
        for stage in self.stages:
            if len(series) == stage.length:
                return series if stage.used is None else series.iloc[stage.used]
        lengths = " or ".join(dict.fromkeys(f"{stage.length:,}" for stage in self.stages))
        raise JackknifeError(
            f"{name} has {len(series):,} values. Give one for each row: {lengths}."
        )

    def _column(self, column: str, name: str) -> pd.Series:
        if self.frame is None:
            raise JackknifeError(
                f"{name}={column!r} names a column, but there is no data frame to look in. "
                "Give the values as a Series or an array."
            )
        frame = self.frame()
        if column in frame.columns:
            return Origin([Stage(len(frame), None, None)]).align(frame[column], name)
        if column in frame.index.names:
            return pd.Series(frame.index.get_level_values(column))
        raise JackknifeError(
            f"{name}={column!r} is not a column of the data, which has {listing(frame.columns)}."
        )

    def _by_label(self, series: pd.Series, name: str) -> pd.Series:
        for stage in self.stages:
            if stage.labels is not None and series.index.equals(stage.labels):
                return series if stage.used is None else series.iloc[stage.used]
        if series.index.is_unique and (where := series.index.get_indexer(self.labels)).min() >= 0:
            return series.iloc[where]
        raise JackknifeError(
            f"The index of {name} does not match the data's rows. Give a column name, a Series "
            f"with the data's index, or {name}.to_numpy() to match by position."
        )
