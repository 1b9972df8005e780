"""Calling the user's function, and checking everything that it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jackreg.core.arrays import EPS, Array
from jackreg.errors import JackknifeError
from jackreg.inputs.labels import Labels
from jackreg.inputs.statistic.containers import is_polars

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
