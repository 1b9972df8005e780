"""Calling the user's function, and checking everything that it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jackreg.core.arrays import Array
from jackreg.errors import JackknifeError
from jackreg.inputs.labels import Labels

FULL_SAMPLE = "on the full sample"


@dataclass(frozen=True)
class Statistic:
    """A function with a fixed shape of result. `where` describes a call, for messages."""

    func: Callable[..., Any]
    argument: str
    shape: tuple[int, ...]
    keys: list[Any] | None

    @classmethod
    def first_call(
        cls, func: Any, argument: str, args: tuple[Any, ...]
    ) -> tuple["Statistic", Array]:
        """Learn the shape from the full sample, and return that value too."""
        if not callable(func):
            raise JackknifeError(f"{argument}={func!r} is not callable. Give a function.")
        value, keys = _call(func, argument, args, lambda: FULL_SAMPLE)
        if value.ndim > 1 or not value.size:
            raise JackknifeError(
                f"{argument} returned shape {value.shape}. It must return a number or a vector."
            )
        statistic = cls(func, argument, value.shape, keys)
        return statistic, statistic.checked(value, lambda: FULL_SAMPLE)

    def labels(self, pandas: bool) -> Labels:
        if not self.shape:
            name = getattr(self.func, "__name__", "")
            return Labels([name if name.isidentifier() else "theta"], pandas, scalar=True)
        names = self.keys or [f"theta{j}" for j in range(self.shape[0])]
        return Labels(names, pandas or self.keys is not None)

    def __call__(self, args: tuple[Any, ...], where: Callable[[], str]) -> Array:
        value, keys = _call(self.func, self.argument, args, where)
        if keys != self.keys and value.shape == self.shape:
            if keys is None or self.keys is None or set(keys) != set(self.keys):
                raise JackknifeError(
                    f"{self.argument} returned the labels {keys} {where()}, but {self.keys} "
                    f"{FULL_SAMPLE}. It must always return the same ones."
                )
            value = value[[keys.index(key) for key in self.keys]]
        return self.checked(value, where)

    def checked(self, value: Array, where: Callable[[], str]) -> Array:
        if value.shape != self.shape:
            raise JackknifeError(
                f"{self.argument} returned shape {value.shape} {where()}, but {self.shape} "
                f"{FULL_SAMPLE}. It must always return the same length."
            )
        if not np.isfinite(value).all():
            raise JackknifeError(
                f"{self.argument} is not finite {where()}: it returned {value}. "
                "It must be defined on every sample; check for missing values and zero divisors."
            )
        return value.reshape(-1)


def _call(
    func: Callable[..., Any], argument: str, args: tuple[Any, ...], where: Callable[[], str]
) -> tuple[Array, list[Any] | None]:
    try:
        value = func(*args)
    except Exception as error:
        raise JackknifeError(
            f"{argument} raised {type(error).__name__} {where()}: {error}"
        ) from error
    if isinstance(value, Mapping):
        value = pd.Series(value)
    try:
        if value is None or isinstance(value, str) or np.iscomplexobj(value):
            raise TypeError
        return np.array(value, dtype=float), list(value.index) if isinstance(
            value, pd.Series
        ) else None
    except (TypeError, ValueError) as error:
        raise JackknifeError(
            f"{argument} returned {value!r:.60} {where()}. It must return real numbers."
        ) from error
