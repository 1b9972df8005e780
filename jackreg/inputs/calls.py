"""Calling the user's function, and checking everything that it returns."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jackreg.core.arrays import EPS, Array, Ints, Mask
from jackreg.errors import JackknifeError
from jackreg.inputs.labels import Labels

FULL_SAMPLE = "on the full sample"


class _Returned(NamedTuple):
    value: Array
    keys: list[Any] | None
    dtype: np.dtype[Any]


@dataclass(frozen=True)
class Statistic:
    """A function with a fixed shape of result. `where` describes a call, for messages.

    Attributes
    ----------
    epsilon : the relative rounding of the float type that the function returns
    returns_time : whether it returns NumPy's dates or durations, which are read as counts
    """

    func: Callable[..., Any]
    argument: str
    shape: tuple[int, ...]
    keys: list[Any] | None
    epsilon: float = EPS
    returns_time: bool = False

    @classmethod
    def first_call(
        cls, func: Any, argument: str, args: tuple[Any, ...]
    ) -> tuple["Statistic", Array]:
        """Learn the shape from the full sample, and return that value too."""
        if not callable(func):
            raise JackknifeError(f"{argument}={func!r} is not callable. Give a function.")
        value, keys, dtype = _call(func, argument, args, lambda: FULL_SAMPLE)
        if value.ndim > 1 or not value.size:
            raise JackknifeError(
                f"{argument} returned shape {value.shape}. It must return a number or a vector."
            )
        epsilon = max(float(np.finfo(dtype).eps), EPS) if dtype.kind == "f" else EPS
        statistic = cls(func, argument, value.shape, keys, epsilon, dtype.kind in "mM")
        return statistic, statistic.checked(value, lambda: FULL_SAMPLE)

    @property
    def size(self) -> int:
        return self.shape[0] if self.shape else 1

    def labels(self, pandas: bool) -> Labels:
        if not self.shape:
            name = getattr(self.func, "__name__", "")
            return Labels([name if name.isidentifier() else "theta"], pandas, scalar=True)
        names = self.keys or [f"theta{j}" for j in range(self.shape[0])]
        return Labels(names, pandas or self.keys is not None)

    def __call__(self, args: tuple[Any, ...], where: Callable[[], str]) -> Array:
        return self.checked(self._in_order(args, where), where)

    def unchecked(self, args: tuple[Any, ...]) -> Array:
        """The values, which need not be finite."""
        return self._as_vector(self._in_order(args, _on_a_subsample), _on_a_subsample)

    def _in_order(self, args: tuple[Any, ...], where: Callable[[], str]) -> Array:
        value, keys, _ = _call(self.func, self.argument, args, where)
        if keys != self.keys and value.shape == self.shape:
            if keys is None or self.keys is None or set(keys) != set(self.keys):
                raise JackknifeError(
                    f"{self.argument} returned the labels {keys} {where()}, but {self.keys} "
                    f"{FULL_SAMPLE}. It must always return the same ones."
                )
            value = value[[keys.index(key) for key in self.keys]]
        return value

    def _as_vector(self, value: Array, where: Callable[[], str]) -> Array:
        if value.shape != self.shape:
            raise JackknifeError(
                f"{self.argument} returned shape {value.shape} {where()}, but {self.shape} "
                f"{FULL_SAMPLE}. It must always return the same length."
            )
        return value.reshape(-1)

    def checked(self, value: Array, where: Callable[[], str]) -> Array:
        vector = self._as_vector(value, where)
        if not np.isfinite(vector).all():
            raise JackknifeError(
                f"{self.argument} is not finite {where()}: it returned {value}. "
                "It must be defined on every sample; check for missing values and zero divisors."
            )
        return vector


def _on_a_subsample() -> str:
    return "on a subsample"


def _call(
    func: Callable[..., Any], argument: str, args: tuple[Any, ...], where: Callable[[], str]
) -> _Returned:
    try:
        value = func(*args)
    except Exception as error:
        raise JackknifeError(
            f"{argument} raised {type(error).__name__} {where()}: {error}"
        ) from error
    if is_polars(value) and len(value.shape) == 2 and len(value) == 1:
        value = dict(zip(value.columns, value.to_numpy()[0], strict=True))
    if isinstance(value, Mapping):
        value = pd.Series(value)
    try:
        if value is None or isinstance(value, str) or np.iscomplexobj(value):
            raise TypeError
        numbers, dtype = np.array(value, dtype=float), np.asarray(value).dtype
    except (TypeError, ValueError) as error:
        raise JackknifeError(
            f"{argument} returned {value!r:.60} {where()}. It must return real numbers."
        ) from error
    if np.ma.is_masked(value):
        numbers[np.ma.getmaskarray(value)] = np.nan
    keys = list(value.index) if isinstance(value, pd.Series) else None
    return _Returned(numbers, keys, dtype)


# The same few operations on arrays, pandas objects and Polars objects.

#: An array, or a Series or DataFrame of pandas or Polars. Polars is never imported here.
Container: TypeAlias = Any

LABELLED = pd.Series | pd.DataFrame
#: The bytes in a 64-bit number.
_WIDE_BYTES = 8


def is_polars(data: object) -> bool:
    polars = sys.modules.get("polars")
    return polars is not None and isinstance(data, polars.Series | polars.DataFrame)


def as_container(data: Any) -> Container:
    polars = sys.modules.get("polars")
    if polars is not None and isinstance(data, polars.LazyFrame):
        return data.collect()
    return data if isinstance(data, LABELLED) or is_polars(data) else np.asanyarray(data)


def take(data: Container, rows: Ints) -> Container:
    """A copy of some rows."""
    return data[rows] if is_polars(data) else data.take(rows, axis=0)


def copy(data: Container) -> Container:
    return data.clone() if is_polars(data) else data.copy()


def _polars_columns(data: Container) -> list[Container]:
    return list(data.get_columns()) if len(data.shape) == 2 else [data]


def missing_cells(data: Container) -> Mask:
    """Rows x columns: whether each value is NaN, null or masked."""
    if is_polars(data):
        gaps = [
            column.is_nan().fill_null(True) if column.dtype.is_float() else column.is_null()
            for column in _polars_columns(data)
        ]
        return np.column_stack([column.to_numpy() for column in gaps])
    if isinstance(data, LABELLED):
        missing = data.isna().to_numpy(bool)
    elif data.dtype.names:
        return np.hstack([missing_cells(data[name]) for name in data.dtype.names])
    else:
        missing = pd.isna(np.asarray(data)) | np.ma.getmaskarray(data)
    return np.asarray(missing).reshape(len(data), -1)


def with_column_from(data: Container, column: int, rows: Ints) -> Container:
    """A copy in which one of the columns of `missing_cells` takes its values from these rows."""
    if isinstance(data, pd.DataFrame):
        changed = data.copy()
        changed.isetitem(column, data.iloc[rows, column].array)
        return changed
    if isinstance(data, pd.Series):
        return data.take(rows).set_axis(data.index)
    if is_polars(data):
        return data[rows] if len(data.shape) == 1 else data.with_columns(data[:, column][rows])
    changed = data.copy()
    for name in data.dtype.names or ():
        if column < (width := data[name][:1].size):
            changed[name] = with_column_from(data[name], column, rows)
            return changed
        column -= width
    place = np.unravel_index(column, data.shape[1:]) if data.ndim > 1 else ()
    changed[:, *place] = data[rows, *place]
    return changed


def _wide_numpy(dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype.names:
        fields = [(name, _wide_numpy(dtype[name])) for name in dtype.names]
        return dtype if all(wide == dtype[name] for name, wide in fields) else np.dtype(fields)
    wide = {"f": np.float64, "c": np.complex128, "i": np.int64, "u": np.int64}.get(dtype.kind)
    return dtype if wide is None or dtype.itemsize >= np.dtype(wide).itemsize else np.dtype(wide)


def _wide_pandas(dtype: Any) -> Any:
    """The 64-bit dtype of the same family: NumPy, sparse, Arrow or nullable."""
    if isinstance(dtype, np.dtype):
        return _wide_numpy(dtype)
    if isinstance(dtype, pd.SparseDtype):
        return pd.SparseDtype(_wide_numpy(dtype.subtype), dtype.fill_value)
    if dtype.kind not in "fiu" or dtype.itemsize >= _WIDE_BYTES:
        return dtype
    if isinstance(dtype, pd.ArrowDtype):
        return "double[pyarrow]" if dtype.kind == "f" else "int64[pyarrow]"
    return "Float64" if dtype.kind == "f" else "Int64"


def _wide_polars(dtype: Any) -> Any:
    polars = sys.modules["polars"]
    small = (polars.Int8, polars.Int16, polars.Int32, polars.UInt8, polars.UInt16, polars.UInt32)
    if dtype in small:
        return polars.Int64
    return polars.Float64 if dtype.is_float() else dtype


def widened(data: Container) -> Container:
    """The data with narrow floats and integers in 64 bits; the same object if it has none."""
    if is_polars(data):
        narrow = {
            c.name: c.dtype for c in _polars_columns(data) if _wide_polars(c.dtype) != c.dtype
        }
        if not narrow:
            return data
        wide = {name: _wide_polars(dtype) for name, dtype in narrow.items()}
        return data.cast(wide if len(data.shape) == 2 else wide[data.name])
    if not isinstance(data, pd.DataFrame):
        dtype = _wide_pandas(data.dtype)
        return data if dtype == data.dtype else data.astype(dtype)
    changes = {
        j: _wide_pandas(given)
        for j, given in enumerate(data.dtypes)
        if _wide_pandas(given) != given
    }
    if not changes:
        return data
    # By position, since names may repeat.
    return (
        data.set_axis(range(data.shape[1]), axis=1).astype(changes).set_axis(data.columns, axis=1)
    )
