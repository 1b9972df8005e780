"""The samples and the scores of rank estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jackreg.core.arrays import Array, Mask
from jackreg.errors import JackknifeError, check_choice, check_fraction, warn
from jackreg.inputs.calls import LABELLED, as_container
from jackreg.inputs.columns import as_numbers, name_rows, refuse_dask

_DURATIONS = ("timedelta", "timedelta64")
_DATES = ("date", "datetime", "datetime64", "period", "time")
#: Below this many seconds, a count of nanoseconds fits in a 64-bit integer.
_MOST_SECONDS = 9e9
_NANOSECONDS_PER_SECOND = 1e9
#: A larger value counts as infinite, since sums of a few such values would overflow.
_LARGEST_VALUE = 1e307


def _kind(values: Any) -> str:
    """pandas' name for the type of the values, if they may be times."""
    try:
        array = np.asarray(as_container(values))
    except ValueError:  # Rows of unequal length, which as_numbers reports.
        return "mixed"
    return pd.api.types.infer_dtype(array.ravel()) if array.dtype.kind in "mMO" else "numbers"


def check_same_units(x: Any, y: Any) -> None:
    """Refuse to compare durations with plain numbers, whose unit is unknown."""
    for name, values in (("x", x), ("y", y)):
        refuse_dask(values, name)
    if (_kind(x) in _DURATIONS) != (_kind(y) in _DURATIONS):
        raise JackknifeError(
            "Durations are given for only one of x and y. Divide them by the other's unit, as in "
            "pandas.Series(durations) / pandas.Timedelta(seconds=1)."
        )


def _without_times(values: Any, name: str) -> Any:
    """Count durations in nanoseconds, whatever unit stores them, and refuse dates."""
    refuse_dask(values, name)
    if (kind := _kind(values)) not in _DURATIONS + _DATES:
        return values
    data = as_container(values)
    array = np.asarray(data)
    column = next(iter(data.columns)) if hasattr(data, "columns") else getattr(data, "name", None)
    subject = name if column in (None, "") else f"{name} (column {column!r})"
    if kind in _DATES:
        raise JackknifeError(
            f"{subject} holds dates or times, which are not numbers. Give the time since an "
            "origin, for example the days (dates - dates.min()) / pandas.Timedelta(days=1) of a "
            "pandas datetime column."
        )
    if array.dtype.kind == "O":
        array = pd.to_timedelta(array.ravel()).to_numpy().reshape(array.shape)
    if np.datetime_data(array.dtype)[0] in ("Y", "M"):
        raise JackknifeError(
            f"{subject} holds months or years, which have no fixed length. Give their counts, "
            "with astype(float)."
        )
    warn(
        f"{subject} holds durations, so the results are in nanoseconds. To choose the unit, "
        "divide by it first, as in pandas.Series(durations) / pandas.Timedelta(seconds=1)."
    )
    # By way of seconds where nanoseconds would overflow, which is beyond 292 years.
    seconds = array / np.timedelta64(1, "s")
    counts = np.where(
        np.abs(seconds) < _MOST_SECONDS,
        array / np.timedelta64(1, "ns"),
        _NANOSECONDS_PER_SECOND * seconds,
    )
    return pd.DataFrame(counts, data.index) if isinstance(data, LABELLED) else counts


def read_sample(values: Any, name: str, nan_policy: str) -> tuple[Array, pd.Index]:
    """A one-dimensional sample of finite numbers, and its labels or positions.

    Under "propagate" the NaNs stay in.
    """
    check_choice("nan_policy", nan_policy, ("raise", "omit", "propagate"))
    numbers = as_numbers(_without_times(values, name), name)
    array = np.asarray(numbers)
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise JackknifeError(f"{name} has shape {array.shape}. Give one column of numbers.")
    array = array.reshape(-1)
    index = numbers.index if isinstance(numbers, LABELLED) else pd.RangeIndex(len(array))
    if (huge := np.abs(array) > _LARGEST_VALUE).any():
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
            f"A jackknife needs at least 2 usable observations, and {name} has {len(array)}."
        )
    return array, index


# Score functions for rank estimates.

_NAMED = ("wilcoxon", "normal", "winsorized-wilcoxon", "winsorized-normal")
_NOT_SMOOTH = (
    "Sign scores, and any scores that jump or are flat at the centre, give an estimate like the "
    "median, for which the delete-one jackknife is inconsistent. Use scores='wilcoxon', or "
    "jackknife_statistic with a large d."
)
#: The share that winsorized scores clip at each end, unless another is given.
_DEFAULT_WINSORIZE = 0.1
#: Scores that fall by less than this share of the largest are level but for rounding.
_ROUNDING = 1e-12
#: The grid of the smoothness check stops short of 0 and 1, where scores may be unbounded.
_GRID_START, _GRID_STOP = 0.005, 0.995
#: For one sample it starts next to 0, which is the centre of the scores.
_SIGNED_GRID_START = 1e-9
#: On so fine a grid, a smooth function rises by far less than _JUMP from one point to the next.
_GRID_POINTS = 20_000
#: A rise of this share of the range between neighbouring points is a jump.
_JUMP = 0.02
#: The scores must rise at each of this many points on either side of the centre.
_CENTRAL_POINTS = 50
#: One-sample scores may start this share of their range below zero, which allows for rounding.
_BELOW_ZERO = 1e-6


@dataclass(frozen=True)
class Scores:
    """The scores of a sample of any size: of absolute values if `signed`, and else centred."""

    name: str
    signed: bool
    winsorize: float = 0.0
    function: Callable[[Any], Any] | None = None

    def _at(self, u: Array) -> Array:
        if self.function is None:
            u = np.clip((u + 1) / 2 if self.signed else u, self.winsorize, 1 - self.winsorize)
            return np.asarray(special.ndtri(u) if "normal" in self.name else u - 0.5)
        try:
            values = np.asarray(self.function(u.copy()), dtype=float)
        except (TypeError, ValueError):  # The function takes one number at a time.
            values = np.array([self.function(each) for each in u.tolist()], dtype=float)
        values = np.full(u.shape, values) if values.ndim == 0 else values
        if values.shape != u.shape or not np.isfinite(values).all():
            raise JackknifeError("scores must return one finite number for each u in (0, 1).")
        if np.diff(values).min(initial=0) < -_ROUNDING * np.abs(values).max():
            raise JackknifeError("scores must not decrease on (0, 1). Give an increasing function.")
        return values

    def __call__(self, n: int) -> Array:
        values = self._at(np.arange(1, n + 1) / (n + 1))
        return values if self.signed else values - values.mean()

    def check_smooth(self) -> None:
        """Condition (i) of Schucany and Sheather, on a fine grid."""
        start = _SIGNED_GRID_START if self.signed else _GRID_START
        values = self._at(np.linspace(start, _GRID_STOP, _GRID_POINTS))
        if self.signed and values[0] < -_BELOW_ZERO * np.ptp(values):
            raise JackknifeError(
                "For one sample, scores takes the rank of |x - theta| and must rise from 0. "
                "For a two-sample score function f, give lambda u: f((u + 1) / 2) - f(0.5)."
            )
        whole = np.r_[-values[::-1], values] if self.signed else values
        rises, middle = np.diff(whole), len(whole) // 2
        central = rises[middle - _CENTRAL_POINTS : middle + _CENTRAL_POINTS]
        if rises.max() >= _JUMP * np.ptp(whole) or not central.all():
            raise JackknifeError(_NOT_SMOOTH)


def read_scores(scores: Any, winsorize: float | None, *, signed: bool) -> Scores:
    if isinstance(scores, str) and scores in ("sign", "median"):
        raise JackknifeError(_NOT_SMOOTH)
    if not callable(scores):
        check_choice("scores", scores, _NAMED)
    if isinstance(scores, str) and scores.startswith("winsorized"):
        share = (
            _DEFAULT_WINSORIZE if winsorize is None else check_fraction("winsorize", winsorize, 0.5)
        )
        return Scores(scores, signed, share)
    if winsorize is not None:
        raise JackknifeError("winsorize belongs to 'winsorized-wilcoxon' and 'winsorized-normal'.")
    if isinstance(scores, str):
        return Scores(scores, signed)
    custom = Scores("user's", signed, function=scores)
    custom.check_smooth()
    return custom
