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
from jackreg.inputs.columns import plain, times_are_not_numbers
from jackreg.inputs.formula.terms import BAR, CARET, LEVEL_LIMIT, has_bar, warn_of_bar
from jackreg.inputs.spelling import add_hint
from jackreg.threads import Turns

_BOX = type(C(None))
#: Stands for the data while patsy works out the columns from each factor's sample.
PROBE = object()
#: `Factor.value` has taken the missing values out, so that patsy must find no more.
NONE_MISSING = patsy.NAAction(NA_types=[])
#: patsy calls `ast.parse`, which fails under Python 3.11 if threads, such as Dask's, overlap in it.
_PARSING = Turns()


@dataclass
class Standardising:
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

    def merged(self, other: "Standardising") -> "Standardising":
        both, gap = Standardising(self.rescale), other.mean - self.mean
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
    """Labels as plain objects, since patsy knows neither pd.NA nor most of pandas' own dtypes."""
    if not isinstance(values, pd.Series) or _is_category(values):
        return values
    if isinstance(values.dtype, np.dtype) and values.dtype.kind not in "OU":
        return values
    return pd.Series(np.where(values.isna(), None, values.to_numpy(object)), values.index, object)


def _is_category(values: Any) -> bool:
    return isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)


def spelt_nan(labels: Any) -> list[Any]:
    """The labels, such as "nan" and "Nan", that patsy takes for missing values."""
    return list(filter(patsy.NAAction().is_categorical_NA, labels))


def _as_column(values: Any, categorical: bool) -> Any:
    """A Series or an array. Labels in a list keep their types, which NumPy would make one."""
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.Categorical):
        return pd.Series(values)
    array = np.asarray(values)
    if isinstance(values, list | tuple) and (categorical or array.dtype.kind in "US"):
        return np.array(values, dtype=object)
    return array


class _Columns:
    """A view of the data in which every column is plain."""

    def __init__(self, data: Any) -> None:
        self.data = data

    def __getitem__(self, name: str) -> Any:
        return plain(self.data[name])


@dataclass
class Sample:
    """What patsy must see of a factor: its distinct values, or one row if it is numeric.

    `options` holds the arguments of C(), if that was called. `dropped` holds the text that was
    read as missing.
    """

    values: Any
    categorical: bool
    options: tuple[Any, Any] | None = None
    dropped: tuple[Any, ...] = ()

    @property
    def level_count(self) -> int:
        if self.options is not None:
            _, levels = self.options
            if levels is not None:
                return len(levels)
        return len(self.values.dtype.categories if _is_category(self.values) else self.values)

    def for_patsy(self) -> Any:
        return self.values if self.options is None else C(self.values, *self.options)

    def merged(self, other: "Sample", code: str) -> "Sample":
        if self.categorical != other.categorical:
            raise JackknifeError(
                f"{code} is numeric in some partitions and text in others. "
                "Give it one dtype with astype."
            )
        if not self.categorical:
            return self
        if isinstance(self.values, np.ndarray):
            both = pd.unique(np.concatenate([self.values, other.values]))
        else:
            parts = [part for part in (self.values, other.values) if len(part)]
            both = pd.concat(parts or [self.values]).drop_duplicates()
        return Sample(both, True, self.options, tuple(dict.fromkeys(self.dropped + other.dropped)))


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
        positions = categorical_to_int(self._distinct(), categories, NONE_MISSING, origin)
        return np.asarray(np.append(positions, -1)[self.data])


class Factor(patsy.EvalFactor):
    """A factor that has learnt its state before patsy asks, and reads any pandas dtype."""

    def __init__(self, factor: patsy.EvalFactor, env: patsy.EvalEnvironment) -> None:
        self.code, self.origin = factor.code, factor.origin
        self.state: dict[str, Any] = {}
        with _PARSING.lock:
            self.passes: int = factor.memorize_passes_needed(self.state, env)
        self.transforms: dict[str, Any] = self.state["transforms"]
        for name, transform in self.transforms.items():
            if type(transform) in (Center, Standardize):
                self.transforms[name] = Standardising(rescale=type(transform) is Standardize)
        self.sample = Sample(np.zeros(1), False)
        self.categories: tuple[Any, ...] | None = None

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
            return self._labels_for_patsy(value.data)
        return _for_patsy(value) if self.categories is None else self._labels_for_patsy(value)

    def _labels_for_patsy(self, labels: Any) -> Any:
        """New labels, matched to the levels of the fit whatever their own categories are."""
        labels = _for_patsy(labels.astype(object) if _is_category(labels) else labels)
        if self.categories is None or not spelt_nan(self.categories):
            return labels
        # Only in a Categorical does patsy let a level be spelt "nan".
        column = labels if isinstance(labels, pd.Series) else pd.Series(labels, dtype=object)
        if not column.dropna().isin(self.categories).all():
            return labels
        coded = column.astype(pd.CategoricalDtype(self.categories))
        return coded if isinstance(labels, pd.Series) else coded.array

    def check_bar(self, frame: pd.DataFrame) -> None:
        warn_of_bar(self, self.state, _Columns(frame))

    def _evaluate(self, frame: pd.DataFrame) -> Any:
        try:
            return super().eval(self.state, _Columns(frame))
        except patsy.PatsyError as error:
            add_hint(error, f" {BAR}." if has_bar(self.code) else "")
            add_hint(error, f" {CARET}" if "^" in self.code else "")
            raise

    def value(self, frame: pd.DataFrame, *, response: bool = False, labels: bool = False) -> Value:
        """Evaluate on the frame. A boolean response counts as 0 and 1.

        With `labels`, numbers too are the labels of levels.
        """
        value = self._evaluate(frame)
        options = (value.contrast, value.levels) if isinstance(value, _BOX) else None
        if options is not None:
            value, labels = value.data, True
        value = plain(value)
        aligned = not isinstance(value, pd.Series | pd.DataFrame) or value.index.equals(frame.index)
        value = _as_column(value, labels)
        if not aligned or value.ndim not in (1, 2) or len(value) != len(frame):
            raise JackknifeError(
                f"The term {self.code} does not have the data's {len(frame):,} rows and index. "
                "Make it a column of the data."
            )
        if value.dtype.kind == "m" and not labels:
            raise JackknifeError(times_are_not_numbers(f"The term {self.code}", value.dtype))
        numeric = isinstance(value.dtype, np.dtype) and value.dtype.kind in "iuf"
        if response and not numeric and pd.api.types.infer_dtype(value) == "boolean":
            value, numeric = np.asarray(value, dtype=float), True
        if numeric and not labels:
            numbers: Array = np.asarray(value, dtype=float)
            numbers = numbers[:, None] if numbers.ndim == 1 else numbers
            return Value(Sample(numbers[:1].copy(), False), numbers)
        if value.dtype.kind == "c" or value.shape[1:] not in ((), (1,)):
            raise JackknifeError(f"The term {self.code} is neither real numbers nor one factor.")
        return _coded(value if value.ndim == 1 else value[:, 0], options, self.categories or ())


def _coded(labels: Any, options: tuple[Any, Any] | None, levels: tuple[Any, ...]) -> Value:
    """Labels as codes. Text spelt "nan" is missing, as in patsy, unless it is a category.

    `levels` are those of the fit, once they are known.
    """
    codes, distinct = pd.factorize(labels)
    dropped = []
    text = labels.dtype.kind in "OUS" and not _is_category(labels)
    if text and len(distinct) <= LEVEL_LIMIT:
        dropped = [label for label in spelt_nan(distinct) if label not in levels]
    if dropped:
        kept = np.array([label not in dropped for label in distinct])
        codes = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[codes]
        distinct = distinct[kept]
    distinct = _for_patsy(pd.Series(distinct)) if isinstance(labels, pd.Series) else distinct
    return Value(Sample(distinct, True, options, tuple(dropped)), codes)
