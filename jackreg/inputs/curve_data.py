"""The data of a non-linear least-squares fit, as checked copies."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jackreg.core.arrays import Array, Ints, Mask
from jackreg.errors import JackknifeError
from jackreg.inputs.alignment import Origin, Stage
from jackreg.inputs.columns import as_frame, as_numbers, check_weights, name_rows, plain
from jackreg.inputs.frames import to_pandas

Predictors: TypeAlias = Array | pd.DataFrame

_OR_LEAVE_OUT = ", or leave the column out of xdata if f does not use it"


def read_predictors(xdata: Any) -> Predictors:
    """A copy of `xdata` in the form that f gets: a frame for a table, and else an array."""
    xdata = to_pandas(xdata)
    if isinstance(xdata, pd.DataFrame | Mapping):
        frame = as_frame(xdata).copy()
        for j in range(frame.shape[1]):
            frame.isetitem(j, plain(frame.iloc[:, j]))
        return frame
    if isinstance(xdata, list | tuple) and any(isinstance(part, pd.Series) for part in xdata):
        xdata = [as_numbers(part, "xdata") for part in xdata]
    return np.array(as_numbers(xdata, "xdata"), dtype=float, ndmin=1)


def index_of(*given: Any) -> pd.Index | None:
    """The row labels that the pandas objects among these share, also within a tuple or a dict."""
    parts = [part for each in given for part in _parts(each)]
    indexes = [part.index for part in parts if isinstance(part, pd.Series | pd.DataFrame)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise JackknifeError(
            "The indexes of xdata and ydata differ, so their rows may not match. Take them from "
            "one frame, or use to_numpy() to match them by position."
        )
    return indexes[0] if indexes else None


def _name(column: Any, default: str) -> Any:
    return column.name if isinstance(column, pd.Series) and column.name is not None else default


def _parts(given: Any) -> list[Any]:
    """The predictors that a dict, list or tuple holds. A list of rows is one part."""
    if isinstance(given, Mapping):
        return list(given.values())
    lists_predictors = isinstance(given, list | tuple) and len(given) > 0 and np.ndim(given[0]) > 0
    return list(given) if lists_predictors else [given]


@dataclass
class CurveData:
    """The predictors, the responses and the weights.

    Attributes
    ----------
    axis : the axis of `x` that runs over the rows; the last, in `curve_fit`'s convention
    index : the labels of the rows, if they came in pandas
    """

    x: Predictors
    y: Array
    weights: Array
    axis: int
    index: pd.Index | None
    x_name: Any
    y_name: Any

    @classmethod
    def read(cls, xdata: Any, ydata: Any, weights: Any) -> "CurveData":
        x, response = read_predictors(xdata), as_numbers(ydata, "ydata")
        if isinstance(response, pd.DataFrame) and response.shape[1] == 1:
            response = response.iloc[:, 0]
        y = np.array(response, dtype=float)
        if y.ndim != 1 or not len(y):
            raise JackknifeError(f"ydata has shape {y.shape}. Give one response for each row.")
        axis = 0 if isinstance(x, pd.DataFrame) or x.shape[-1] != len(y) else -1
        if x.shape[axis] != len(y):
            raise JackknifeError(
                f"xdata has shape {x.shape}, and ydata has {len(y):,} rows. Give a value for each "
                "row, or for k predictors a frame or an array of shape (k, rows)."
            )
        index = index_of(xdata, ydata)
        if index is None and isinstance(x, pd.DataFrame):
            index = x.index
        data = cls(x, y, np.ones(len(y)), axis, index, _name(xdata, "x"), _name(response, "y"))
        for name, values in data.columns():
            data._check_column(name, values, _OR_LEAVE_OUT)
        data._check_column(data.y_name, y)
        if weights is not None:
            data.weights = data.origin.numbers(weights, "weights").copy()
            check_weights(data.weights, index)
        return data

    def _check_column(self, name: Any, values: Any, other_remedy: str = "") -> None:
        infinite = np.isinf(values) if values.dtype.kind == "f" else np.zeros(len(values), bool)
        for kind, bad in (("missing", pd.isna(values)), ("infinite", infinite)):
            if bad.any():
                raise JackknifeError(
                    f"Column {name!r} is {kind} in {self.naming(bad)}. Correct or remove those "
                    f"rows{other_remedy}."
                )

    def naming(self, marked: Mask) -> str:
        return name_rows(marked, self.index)

    def columns(self) -> list[tuple[Any, Any]]:
        """Each predictor, with its name."""
        if isinstance(self.x, pd.DataFrame):
            return [(name, column.to_numpy()) for name, column in self.x.items()]
        if self.x.ndim == 1:
            return [(self.x_name, self.x)]
        table = np.moveaxis(self.x, self.axis, -1).reshape(-1, len(self.y))
        return [(f"x[{k}]", values) for k, values in enumerate(table)]

    def has_the_form_of(self, x: Predictors) -> bool:
        """Whether other predictors differ from these in their rows alone."""
        if isinstance(x, pd.DataFrame) or isinstance(self.x, pd.DataFrame):
            return isinstance(x, pd.DataFrame) and isinstance(self.x, pd.DataFrame)
        return np.array_equal(np.delete(x.shape, self.axis), np.delete(self.x.shape, self.axis))

    def without_last_row(self) -> Predictors:
        if isinstance(self.x, pd.DataFrame):
            return self.x.iloc[:-1]
        return np.delete(self.x, -1, self.axis)

    @property
    def counted(self) -> Ints:
        """The rows of positive weight."""
        return np.flatnonzero(self.weights > 0)

    @property
    def row_index(self) -> pd.Index:
        return pd.RangeIndex(len(self.y)) if self.index is None else self.index

    @property
    def origin(self) -> Origin:
        if isinstance(self.x, pd.DataFrame):
            return Origin.of_frame(self.x.set_axis(self.row_index))
        if self.index is None:
            return Origin([Stage(len(self.y), None, None)])
        return Origin.of_frame(pd.DataFrame(dict(self.columns()), self.index))
