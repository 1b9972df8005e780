"""A general statistic on its data: its value, and the rows that count."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jackreg.core.arrays import EPS, Array, Ints
from jackreg.errors import JackknifeError
from jackreg.inputs.labels import Labels, UnitLabels
from jackreg.inputs.statistic.calls import Statistic
from jackreg.inputs.statistic.containers import is_polars
from jackreg.inputs.statistic.dataset import Dataset
from jackreg.inputs.statistic.skipped import half_used_rows, skipped_rows

_SINGLE_EPS = float(np.finfo(np.float32).eps)
#: Rounding is reported when it can move a result by this many standard errors.
_VISIBLE_ROUNDING = 0.1


def _forms(given: Dataset) -> Iterator[tuple[Dataset, list[str]]]:
    """The forms in which a statistic is offered the data, best first, each with its notes."""
    yield (wide := given.widened()), []
    if any(map(is_polars, given.parts)):
        # Some of NumPy's functions, np.mean among them, refuse Polars objects.
        note = "The statistic does not take Polars objects, and was given NumPy arrays."
        yield wide.polars_as_arrays(), [note]
    if wide.was_narrow:
        yield given, ["The statistic does not take 64-bit numbers, and was given the data's own."]


def _first_call(given: Dataset, func: Any) -> tuple[Dataset, Statistic, Array, list[str]]:
    """The first form that the statistic takes."""
    errors = []
    for dataset, notes in _forms(given):
        try:
            return dataset, *Statistic.first_call(func, "statistic", dataset.whole()), notes
        except JackknifeError as error:
            errors.append(error)
    if len(messages := list(dict.fromkeys(map(str, errors)))) == 1:
        raise errors[0]
    raise JackknifeError("\nWith the data in another form, ".join(messages)) from errors[0]


@dataclass(frozen=True)
class Evaluation:
    """A statistic that has been called on the full sample.

    Attributes
    ----------
    given : the data, in the containers that the statistic takes
    counted : the rows that it uses, if it skips some
    cautions, notes : what the user is to be warned of, and what the summary is to say
    """

    given: Dataset
    statistic: Statistic
    value: Array
    labels: Labels
    counted: Ints | None
    cautions: list[str]
    notes: list[str]

    @classmethod
    def of(cls, dataset: Dataset, func: Any) -> "Evaluation":
        dataset, statistic, value, notes = _first_call(dataset, func)
        cautions = []
        labels = statistic.labels(dataset.index is not None)
        skipped = skipped_rows(dataset, statistic)
        unused, counted = skipped.all(axis=1), None
        if unused.any():
            counted = np.flatnonzero(~unused)
            cautions.append(
                f"The statistic skips {dataset.rows.naming(np.flatnonzero(unused))}, where values "
                f"are missing, so only the other {len(counted):,} rows count. Remove those rows "
                "from the data to avoid this warning."
            )
        if (partly := skipped[~unused]).any():
            rows = np.flatnonzero(skipped.any(axis=1) & ~unused)
            cautions.append(
                f"The statistic skips missing values in {dataset.rows.naming(rows)} for "
                f"{labels.naming(np.asarray(partly.any(axis=0)))}, but uses those rows for its "
                "other values. The degrees of freedom count them, so those intervals are too "
                "short. Give each value a call of its own."
            )
        result = cls(dataset, statistic, value, labels, counted, cautions, notes)
        in_use, units = result.rows_in_use()
        if not partly.any() and (half := half_used_rows(in_use, statistic, value)).any():
            cautions.append(
                f"The statistic skips missing values in {units.naming(np.flatnonzero(half))}, but "
                "uses the rest of those rows. The degrees of freedom count them in full, so "
                "intervals may be too short. Remove those rows, or for independent samples "
                "jackknife each one and use jackreg.contrast."
            )
        return result

    def rows_in_use(self) -> tuple[Dataset, UnitLabels]:
        """The rows that count, and their labels or positions in the data as given."""
        if self.counted is None:
            return self.given, self.given.rows
        return self.given.only(self.counted), UnitLabels("row", self.given.rows.index[self.counted])

    def _epsilons(self, values: Array) -> Array:
        """The relative rounding of each value, which a conversion to float may have hidden."""
        with np.errstate(over="ignore"):
            single = values.astype(np.float32)
        # Whole numbers and halves fit in float32 too, but do not reach its last bit.
        uses_last_bit = (single.view(np.uint32) % 2 == 1) & (values % 0.5 != 0)
        hidden = (single == values).all(axis=0) & uses_last_bit.any(axis=0)
        # A quantile of float32 data is a float32 without any rounding.
        if self.given.was_narrow:
            hidden = np.zeros_like(hidden)
        return np.maximum(np.where(hidden, _SINGLE_EPS, EPS), self.statistic.epsilon)

    def _time_cautions(self, errors: Array, factor: float) -> list[str]:
        """NumPy rounds a date or a duration to a whole number of its unit."""
        if not (visible := factor > _VISIBLE_ROUNDING * errors).any():
            return []
        return [
            f"The value of {self.labels.naming(visible)} is a time, which NumPy rounds to a whole "
            "unit, so the bias and the standard error are unreliable. Give the data as numbers, "
            "for example times.astype(float)."
        ]

    def rounding_cautions(self, recomputed: Array, errors: Array, factor: float) -> list[str]:
        """Warn if the statistic's rounding shows, once the method has multiplied it by `factor`."""
        if self.statistic.returns_time:
            return self._time_cautions(errors, factor)
        epsilons = self._epsilons(np.vstack([self.value, recomputed]))
        noise = factor * epsilons * np.abs(self.value) / 2
        narrow = epsilons > EPS
        # In float64, a standard error of zero is reported as degenerate.
        visible = (noise > _VISIBLE_ROUNDING * errors) & (narrow | (errors > 0))
        if not visible.any():
            return []
        cause = "is far larger than its standard error"
        remedy = "Subtract a constant from the data, so that the statistic is near zero."
        if narrow[visible].any():
            cause = "has the precision of float32 or less"
            remedy = "Compute and return the statistic in float64."
        return [
            f"The value of {self.labels.naming(visible)} {cause}. Its rounding error can move the "
            f"results by {noise[visible].max():.2g}, so the bias and the standard error are "
            f"unreliable. {remedy}"
        ]
