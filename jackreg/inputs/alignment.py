"""The one way in which weights, groups and other per-row values follow their rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jackreg.core.arrays import Array, Ints
from jackreg.errors import JackknifeError, listing, warn
from jackreg.inputs.columns import as_numbers, to_pandas
from jackreg.inputs.spelling import column_hint

#: A look at this many values rules out nearly every Series that was computed from a column.
_GLANCE = 16


def argument_name(name: str, values: Any) -> str:
    """What a message calls an argument, which may be the name of a column."""
    return f"{name} (column {values!r})" if isinstance(values, str) else name


def _holds_all(values: pd.Series, column: pd.Series) -> bool:
    """Whether each value of the column is among the values, at least as often."""
    few = column.iloc[:_GLANCE].dropna()
    if not few.isin(values[values.isin(few)]).all():
        return False
    needed = column.value_counts()
    return bool((values.value_counts().reindex(needed.index, fill_value=0) >= needed).all())


def warn_if_shuffled(frame: Any, values: pd.Series) -> None:
    """A column of a copy that was sorted and given a new index has the frame's values elsewhere."""
    column = frame.get(values.name) if isinstance(frame, pd.DataFrame) else None
    if not isinstance(column, pd.Series) or values.dtype != column.dtype:
        return
    matched = values
    if not values.index.equals(column.index):
        unique = values.index.is_unique and column.index.is_unique
        if not (unique and column.index.isin(values.index).all()):
            return
        matched = values.loc[column.index]
    if not matched.equals(column) and _holds_all(values, column):
        warn(
            f"The Series {values.name!r} holds the values of that column of the data, but under "
            "other row labels, as it would if the frame had been sorted and its index reset. "
            f"If so, give the name {values.name!r}. If you shuffled it on purpose, rename it."
        )


class Stage(NamedTuple):
    """The data before some rows were dropped, and where the rows in use were then."""

    length: int
    labels: pd.Index | None
    used: Ints | None

    @property
    def positions(self) -> Ints:
        return np.arange(self.length) if self.used is None else self.used


@dataclass(frozen=True)
class Origin:
    """Where the rows in use came from.

    Attributes
    ----------
    stages : from the data as given to the rows in use
    frame : gives the data's rows in use, if there is a frame, for the column that is wanted
    check_series : refuses or flags a Series whose labels no longer mean the rows that they meant
    """

    stages: list[Stage]
    frame: Callable[[str], pd.DataFrame] | None = None
    check_series: Callable[[pd.Series], None] | None = None

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, used: Ints | None = None) -> "Origin":
        stages, check = [Stage(len(frame), frame.index, used)], partial(warn_if_shuffled, frame)
        if used is None:
            return cls(stages, lambda _: frame, check)
        stages.append(Stage(len(used), frame.index[used], None))
        return cls(stages, lambda _: frame.iloc[used], check)

    @property
    def labels(self) -> pd.Index | None:
        return self.stages[-1].labels

    def align(self, values: Any, name: str) -> pd.Series:
        """One value for each row in use, from a column name, a Series or an array."""
        if isinstance(values, str):
            return self._column(values, name)
        labelled = isinstance(values, pd.Series | pd.DataFrame)
        values = to_pandas(values)
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if labelled and isinstance(values, pd.Series) and self.labels is not None:
            if self.check_series is not None:
                self.check_series(values)
            return self._by_label(values, name)
        if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
            shape = np.shape(values)
            if len(shape) != 1 and shape[1:] != (1,):
                raise JackknifeError(f"{name} has shape {shape}. Give one value for each row.")
            values = values if len(shape) == 1 else np.asarray(values)[:, 0]
        return self._by_position(pd.Series(values), name)

    def numbers(self, values: Any, name: str) -> Array:
        """`align` for numbers, such as weights. One number stands for every row."""
        if values is None:
            raise JackknifeError(f"{name} is None. Give a number for each row, or leave it out.")
        if np.ndim(values) == 0 and not isinstance(values, str):
            return np.repeat(np.asarray(as_numbers([values], name)), self.stages[-1].length)
        given = self.stages[0]
        if type(values) is np.ndarray and values.shape == (given.length,) and given.used is None:
            return np.asarray(as_numbers(values, name))  # There is nothing to align.
        return np.asarray(as_numbers(self.align(values, name), argument_name(name, values)))

    def _by_position(self, series: pd.Series, name: str) -> pd.Series:
        fitting = [stage for stage in self.stages if stage.length == len(series)]
        if not fitting:
            lengths = " or ".join(dict.fromkeys(f"{stage.length:,}" for stage in self.stages))
            raise JackknifeError(
                f"{name} has {len(series):,} values. Give one for each row: {lengths}."
            )
        first, last = fitting[0], fitting[-1]
        if first.used is None:
            return series
        if not np.array_equal(first.positions, last.positions):
            warn(
                f"subset has as many rows as the data, so {name} could be in the order of either. "
                "It is read in the order of the data. To leave no doubt, give a column name."
            )
        return series.iloc[first.used]

    def _column(self, column: str, name: str) -> pd.Series:
        if self.frame is None:
            raise JackknifeError(
                f"{name}={column!r} names a column, but there is no data frame to look in. "
                "Give the values as a Series or an array."
            )
        frame = self.frame(column)
        if column in frame.columns:
            return Origin([Stage(len(frame), None, None)]).align(frame[column], name)
        if column in frame.index.names:
            return pd.Series(frame.index.get_level_values(column))
        raise JackknifeError(
            f"{name}={column!r} is not a column of the data, which has {listing(frame.columns)}."
            + column_hint(column, frame.columns)
        )

    def _by_label(self, series: pd.Series, name: str) -> pd.Series:
        for stage in self.stages:
            if self._is_labelled_as(series, stage):
                return series if stage.used is None else series.iloc[stage.used]
        if series.index.is_unique and (where := series.index.get_indexer(self.labels)).min() >= 0:
            self._check_lookup(series, name)
            return series.iloc[where]
        raise JackknifeError(
            f"The index of {name} does not match the data's rows. Give a column name, a Series "
            f"with the data's index, or {name}.to_numpy() to match by position."
        )

    def _is_labelled_as(self, series: pd.Series, stage: Stage) -> bool:
        """Of rows that statsmodels dropped from arrays, it keeps the positions but no labels."""
        if stage.labels is not None:
            return bool(series.index.equals(stage.labels))
        return len(series) == stage.length and series.index[stage.positions].equals(self.labels)

    def _check_lookup(self, series: pd.Series, name: str) -> None:
        """Under repeated labels a short Series is a table by label, and a long one may not be."""
        if len(series) < self.stages[-1].length:
            return
        for stage in self.stages:
            if stage.labels is not None and not stage.labels.is_unique:
                repeated = stage.labels[stage.labels.duplicated()].unique()
                raise JackknifeError(
                    f"The data's index repeats {listing(repeated, 'label')}, and {name} has "
                    "another index, so its values could be matched by label or by position. "
                    f"Give a column name, {name}.to_numpy() to match by position, or "
                    f"{name}.loc[data.index] to match by label."
                )
