"""The factors of a patsy formula, evaluated without patsy's loops over rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.builtins import C
from patsy.categorical import categorical_to_int
from patsy.state import Center, Standardize

from jackreg.core.arrays import Array, Ints
from jackreg.errors import JackknifeError
from jackreg.inputs.columns import plain

_BOX = type(C(None))
#: Stands for the data while patsy works out the columns from each factor's sample.
PROBE = object()


@dataclass
class Moments:
    """patsy's `center` and `standardize`: vectorised, blind to missing values, and mergeable."""

    rescale: bool
    count: Any = 0
    mean: Any = 0.0
    squares: Any = 0.0

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        values = np.asarray(x, dtype=float)
        self.count = np.sum(~np.isnan(values), axis=0)
        self.mean = np.nansum(values, axis=0) / np.maximum(self.count, 1)
        self.squares = np.nansum((values - self.mean) ** 2, axis=0)

    def memorize_finish(self) -> None:
        """Nothing is left to do."""

    def merged(self, other: "Moments") -> "Moments":
        both, gap = Moments(self.rescale), other.mean - self.mean
        both.count = self.count + other.count
        share = other.count / np.maximum(both.count, 1)
        both.mean = self.mean + gap * share
        both.squares = self.squares + other.squares + gap**2 * self.count * share
        return both

    def transform(self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> Any:
        x = x if isinstance(x, pd.Series | pd.DataFrame) else np.asarray(x)
        x = x - (self.mean if center else 0.0)
        return x / np.sqrt(self.squares / (self.count - ddof)) if self.rescale and rescale else x


def _for_patsy(values: Any) -> Any:
    """Text as plain objects, since patsy knows neither pd.NA nor, before 1.0, string dtypes."""
    if (
        not isinstance(values, pd.Series)
        or values.dtype.kind not in "OU"
        or values.dtype == "category"
    ):
        return values
    return pd.Series(values.to_numpy(object, na_value=None), values.index, dtype=object)


class _Columns:
    """A view of the data in which every column is plain."""

    def __init__(self, data: Any) -> None:
        self.data = data

    def __getitem__(self, name: str) -> Any:
        return plain(self.data[name])


@dataclass
class Sample:
    """What patsy must see of a factor: its distinct values, or one row if it is numeric.

    `options` holds the arguments of C(), if that was called.
    """

    values: Any
    categorical: bool
    options: tuple[Any, Any] | None = None

    def for_patsy(self) -> Any:
        return self.values if self.options is None else C(self.values, *self.options)

    def merged(self, other: "Sample") -> "Sample":
        if self.categorical != other.categorical:
            raise JackknifeError(
                "A column is numeric in some partitions and text in others. "
                "Give it one dtype with astype."
            )
        if not self.categorical:
            return self
        if isinstance(self.values, np.ndarray):
            return Sample(
                pd.unique(np.concatenate([self.values, other.values])), True, self.options
            )
        both = pd.concat(
            [part for part in (self.values, other.values) if len(part)] or [self.values]
        )
        return Sample(both.drop_duplicates(), True, self.options)


@dataclass
class Value:
    """A factor on some rows: n x k numbers, or codes into its sample (-1 where missing)."""

    sample: Sample
    data: Any

    def missing(self) -> Any:
        """A mask of the missing rows, or False."""
        if self.sample.categorical:
            return self.data < 0
        return np.isnan(self.data).any(axis=1) if np.isnan(self.data.min(initial=0)) else False

    def at(self, rows: Any) -> Any:
        """The numbers or the labels of some rows."""
        if not self.sample.categorical:
            return self.data[rows]
        return np.append(self._distinct(), np.array([None]))[self.data[rows]]

    def _distinct(self) -> Any:
        distinct = np.empty(len(self.sample.values), dtype=object)
        distinct[:] = list(self.sample.values)
        return distinct

    def levels(self, categories: tuple[Any, ...], origin: Any) -> Ints:
        """Each row's position among `categories`."""
        positions = categorical_to_int(self._distinct(), categories, patsy.NAAction(), origin)
        return np.asarray(np.append(positions, -1)[self.data])


class Factor(patsy.EvalFactor):
    """A factor that has learnt its state before patsy asks, and reads any pandas dtype."""

    def __init__(self, factor: patsy.EvalFactor, env: patsy.EvalEnvironment) -> None:
        self.code, self.origin = factor.code, factor.origin
        self.state: dict[str, Any] = {}
        self.passes: int = factor.memorize_passes_needed(self.state, env)
        self.transforms: dict[str, Any] = self.state["transforms"]
        for name, transform in self.transforms.items():
            if type(transform) in (Center, Standardize):
                self.transforms[name] = Moments(rescale=type(transform) is Standardize)
        self.sample = Sample(np.zeros(1), False)

    def memorize_passes_needed(self, state: dict[str, Any], eval_env: Any) -> int:
        state.update(self.state)
        return 0

    def memorize(self, which_pass: int, frame: pd.DataFrame) -> dict[str, Any]:
        """Run one pass of the stateful transforms, and return those that it settles."""
        self.memorize_chunk(self.state, which_pass, _Columns(frame))
        self.memorize_finish(self.state, which_pass)
        return {name: self.transforms[name] for name in self.state["pass_bins"][which_pass]}

    def eval(self, memorize_state: dict[str, Any], data: Any) -> Any:
        if data is PROBE:
            return self.sample.for_patsy()
        value = plain(super().eval(memorize_state, _Columns(data)))
        if isinstance(value, _BOX):
            return C(_for_patsy(value.data), value.contrast, value.levels)
        return _for_patsy(value)

    def value(self, frame: pd.DataFrame, *, response: bool = False) -> Value:
        """Evaluate on the frame. A boolean response counts as 0 and 1."""
        value = super().eval(self.state, _Columns(frame))
        options = (value.contrast, value.levels) if isinstance(value, _BOX) else None
        value = plain(value if options is None else value.data)
        aligned = not isinstance(value, pd.Series | pd.DataFrame) or value.index.equals(frame.index)
        if isinstance(value, pd.Categorical):
            value = pd.Series(value)
        elif not isinstance(value, pd.Series):
            value = np.asarray(value)
        if not aligned or value.ndim not in (1, 2) or len(value) != len(frame):
            raise JackknifeError(
                f"The term {self.code} does not have the data's {len(frame):,} rows and index. "
                "Make it a column of the data."
            )
        numeric = isinstance(value.dtype, np.dtype) and value.dtype.kind in "iuf"
        if response and not numeric and pd.api.types.infer_dtype(value) == "boolean":
            value, numeric = np.asarray(value, dtype=float), True
        if numeric and options is None:
            numbers: Array = np.asarray(value, dtype=float)
            numbers = numbers[:, None] if numbers.ndim == 1 else numbers
            return Value(Sample(numbers[:1].copy(), False), numbers)
        if value.dtype.kind == "c" or value.shape[1:] not in ((), (1,)):
            raise JackknifeError(f"The term {self.code} is neither real numbers nor one factor.")
        codes, distinct = pd.factorize(value if value.ndim == 1 else value[:, 0])
        distinct = _for_patsy(pd.Series(distinct)) if isinstance(value, pd.Series) else distinct
        return Value(Sample(distinct, True, options), codes)
