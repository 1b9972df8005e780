"""The rows of a model as the user gave them, where the model has changed or dropped some."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.base.data import handle_data
from statsmodels.regression.mixed_linear_model import MixedLM

from jackreg.compat import model_data
from jackreg.compat.fitted_frame import columns_in, same_response
from jackreg.compat.versions import shallow_copy
from jackreg.core.arrays import Ints
from jackreg.errors import JackknifeError
from jackreg.inputs.alignment import Origin

# Matching values to the rows of a model that has dropped some, and has not recorded which.
#
# A GEE from a formula keeps the whole data frame. A MixedLM with missing="drop" keeps only the
# complete rows, and only the columns that its formulas mention.

_DROP_FIRST = "drop the incomplete rows from the data yourself, and fit again"


class _Places(NamedTuple):
    """The earliest and the latest position that each row can have had, if rows kept their order.

    Attributes
    ----------
    codes : of the labels at all the positions
    """

    earliest: Ints
    latest: Ints
    codes: Ints


def _earliest(wanted: Ints, codes: Ints) -> Ints | None:
    remaining = enumerate(codes.tolist())
    found = [next((i for i, code in remaining if code == own), -1) for own in wanted.tolist()]
    return None if found[-1] < 0 else np.array(found)


def _places(kept: pd.Index, given: pd.Index) -> _Places | None:
    """None unless dropping some of the `given` labels leaves those that were `kept`."""
    both = given.to_flat_index().append(kept.to_flat_index())
    codes, wanted = np.split(pd.factorize(both)[0], [len(given)])
    earliest, from_end = _earliest(wanted, codes), _earliest(wanted[::-1], codes[::-1])
    if earliest is None or from_end is None:
        return None
    return _Places(earliest, len(codes) - 1 - from_end[::-1], codes)


def _values_in_use(values: pd.Series, kept: pd.Index) -> pd.Series | None:
    """None unless the values are the same whichever rows of a repeated label were dropped."""
    if (places := _places(kept, values.index)) is None:
        return None
    by_label = np.argsort(places.codes, kind="stable")
    changes = np.zeros(len(values), dtype=np.intp)
    changes[by_label] = np.cumsum(np.diff(pd.factorize(values)[0][by_label], prepend=0) != 0)
    settled = np.array_equal(changes[places.earliest], changes[places.latest])
    return values.iloc[places.earliest] if settled else None


def has_unrecorded_rows(given: Any) -> bool:
    """Whether the data frame has more rows than the model uses or knows that it dropped."""
    frame, recorded = getattr(given.data, "frame", None), getattr(given.data, "missing_row_idx", ())
    return isinstance(frame, pd.DataFrame) and not len(recorded) and len(frame) > len(given.endog)


def find_dropped(given: Any) -> list[int]:
    """The positions of the unrecorded rows, if the index and the missing values settle them."""
    frame, every = given.data.frame, np.arange(len(given.data.frame))
    complete = frame[columns_in(str(given.formula), frame)].notna().all(axis=1).to_numpy()
    for candidates in (every, every[complete]):
        places = _places(given.data.row_labels, frame.index[candidates])
        if places is None or not np.array_equal(places.earliest, places.latest):
            continue
        used = candidates[places.earliest]
        if same_response(given, frame, used) is not False:
            return list(np.delete(every, used))
    return []


@dataclass(frozen=True)
class UnrecordedOrigin(Origin):
    """Rows of which nothing is known but their labels and their order.

    Attributes
    ----------
    reason : a sentence that says why not
    has_columns : whether the model's data frame, such as it is, can be matched with its rows
    """

    reason: str = ""
    has_columns: bool = True

    def align(self, values: Any, name: str) -> pd.Series:
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if isinstance(values, str):
            return self._named(values, name)
        rows = self.stages[-1].length
        if np.ndim(values) != 1 or len(values) <= rows:
            return super().align(values, name)
        if not isinstance(values, pd.Series):
            raise JackknifeError(
                f"{name} has {len(values):,} values, and the model has {rows:,} rows. "
                f"{self.reason} Give a Series with the data's index, or {self._remedy}."
            )
        if values.index.is_unique:
            return super().align(values, name)
        assert self.labels is not None
        if self.check_series is not None:
            self.check_series(values)
        if (found := _values_in_use(values, self.labels)) is None:
            raise JackknifeError(
                f"The index of {name} repeats labels, and does not show which of its "
                f"{len(values):,} values belong to the model's rows. {self.reason} Give "
                f"{self._remedy}."
            )
        return found

    @property
    def _remedy(self) -> str:
        rows = self.stages[-1].length
        return f"an array with a value for each of the {rows:,} rows in use, or {_DROP_FIRST}"

    def _named(self, column: str, name: str) -> pd.Series:
        if not self.has_columns:
            raise JackknifeError(
                f"{name}={column!r} cannot be matched to the model's rows. {self.reason} Give "
                f"{self._remedy}."
            )
        assert self.frame is not None
        frame = self.frame(column)
        try:
            return Origin.of_frame(frame).align(column, name)
        except JackknifeError as error:
            raise JackknifeError(
                f"{error} {self.reason} Give the column itself, as in {name}=data[{column!r}], or "
                f"{_DROP_FIRST} without that option."
            ) from None


# The rows of a model as the user gave them, where the model holds them in another form.

_ROW_ARGUMENTS = ("weights", "offset", "exposure")

_TRIMMED = (
    "With missing='drop', MixedLM keeps only the columns of its formulas, and does not record "
    "which rows it dropped."
)
_UNRECORDED = (
    "The model does not record which rows it dropped, and the data frame does not show that, or "
    "has changed since the fit."
)


def as_given(model: Any) -> Any:
    """A stand-in whose `endog`, `exog` and `data` can be matched with the user's frame.

    A truncated model drops rows, and the ordinal and nominal GEE repeat them. Others add the
    names of their extra parameters to those of the columns, or code their response.
    """
    if hasattr(model, "endog_orig"):
        data = handle_data(model.endog_orig, model.exog_orig, hasconst=False)
        data.frame = getattr(model.data, "frame", None)
    else:
        data = shallow_copy(model.data)
    if isinstance(data.orig_exog, pd.DataFrame):
        data.xnames = list(data.orig_exog.columns)
    if np.ndim(data.orig_endog) == 2 and np.shape(data.orig_endog)[1] > 1:
        data.ynames = None  # The column of that name holds the categories, and not their dummies.
    exog = np.zeros((len(data.endog), 0)) if data.exog is None else data.exog
    given = SimpleNamespace(data=data, endog=data.endog, exog=exog)
    if hasattr(model, "formula"):
        given.formula = model.formula
    for name in _ROW_ARGUMENTS:
        values: Any = getattr(model, name, None)
        if np.shape(values) == (len(data.endog),):
            setattr(given, name, values)
    if has_unrecorded_rows(given):
        data.missing_row_idx = find_dropped(given)
    if _may_be_trimmed(model):
        data.frame = _with_own_groups(model, data.frame)
    return given


def origin(model: Any, given: Any) -> Origin:
    """Where the rows of `given`, which stands in for `model`, came from."""
    known = model_data.origin(given)
    if _may_be_trimmed(model):
        return UnrecordedOrigin(**vars(known), reason=_TRIMMED)
    if has_unrecorded_rows(given):
        by_label = given.data.frame.index.is_unique
        return UnrecordedOrigin(**vars(known), reason=_UNRECORDED, has_columns=by_label)
    return known


def _may_be_trimmed(model: Any) -> bool:
    """MixedLM forgets its `missing`, but "drop" leaves complete columns in sorted order."""
    frame = getattr(model.data, "frame", None)
    return (
        isinstance(model, MixedLM)
        and isinstance(frame, pd.DataFrame)
        and len(frame) == len(model.endog)
        and frame.columns.is_monotonic_increasing
        and bool(frame.notna().all(axis=None))
    )


def _with_own_groups(model: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """A random intercept is named after the column of groups, or "Group" if they had no name."""
    has_intercept = model.k_re > 0 and np.all(model.exog_re[:, 0] == 1)
    name = model.data.exog_re_names[0] if has_intercept else "Group"
    if name == "Group" or name in frame.columns or not frame.index.equals(model.data.row_labels):
        return frame
    return frame.assign(**{name: np.asarray(model.groups)})
