"""The user's function of the coefficients, evaluated on many rows of coefficients."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jackreg.core.arrays import Array
from jackreg.core.refits.loop import check_workload, refit, tasks
from jackreg.errors import JackknifeError
from jackreg.inputs.calls import FULL_SAMPLE, Statistic
from jackreg.inputs.labels import Labels

Where = Callable[[int], str]

#: Differences are taken over this share of a standard error, or if that fails, over the second.
_STEP_SHARES = (1e-2, 1e-5)
#: Where a standard error is zero, this share of the coefficients stands in for it.
_LEAST_WIDTH = 1e-7


class Function:
    """Calls `func` on one row at a time, or on all rows at once if it is vectorised."""

    def __init__(self, func: Any, vectorized: bool, inputs: Labels, params: Array) -> None:
        self._func, self._vectorized = func, vectorized
        self._index = pd.Index(inputs.names) if inputs.pandas else None
        self._takes_number = inputs.scalar
        if vectorized and callable(func):
            # More rows than coefficients, so that indexing the wrong axis shows in the shape.
            trial = np.tile(params, (len(params) + 2, 1))
            self._statistic, self.value = Statistic.first_call(self._first_row, "func", (trial,))
        else:
            self._statistic, self.value = Statistic.first_call(func, "func", (self._one(params),))
        labels = self._statistic.labels(inputs.pandas)
        self.labels = (
            Labels(["theta"], labels.pandas, True) if vectorized and labels.scalar else labels
        )

    def _one(self, row: Array) -> Any:
        if self._takes_number:
            return row[0]
        return row.copy() if self._index is None else pd.Series(row, self._index, copy=True)

    def _at_once(self, rows: Array) -> Any:
        given = (
            rows.copy()
            if self._index is None
            else pd.DataFrame(rows, columns=self._index, copy=True)
        )
        result = self._func(rows[:, 0].copy() if self._takes_number else given)
        if isinstance(result, Mapping):
            result = pd.DataFrame(result)
        elif isinstance(result, list | tuple):
            result = np.column_stack(result)
        if np.ndim(result) not in (1, 2) or len(result) != len(rows):
            raise JackknifeError(
                f"with vectorized=True it gets units x coefficients, here {rows.shape}, and must "
                f"return one value or one row per unit, not shape {np.shape(result)}."
            )
        return result

    def _first_row(self, rows: Array) -> Any:
        result = self._at_once(rows)
        return getattr(result, "iloc", result)[0]

    def __call__(self, rows: Array, where: Where) -> Array:
        """Rows x values. A value that is not finite is an error that names its row."""

        def place(i: int) -> str:
            lost = np.isnan(rows[i]).any()
            return where(i) + (" (some coefficients cannot be estimated there)" if lost else "")

        if not self._vectorized:
            check_workload(len(rows), 1, "Pass vectorized=True, or groups=.")

            def work(span: slice) -> list[Array]:
                each = range(span.start, span.stop)
                return [self._statistic((self._one(rows[i]),), partial(place, i)) for i in each]

            return np.array(refit(work, tasks(len(rows), 1), len(rows))).reshape(
                -1, len(self.value)
            )
        try:
            values = np.asarray(self._at_once(rows), dtype=float)
        except Exception as error:
            raise JackknifeError(
                f"func raised {type(error).__name__} on the deletions: {error}"
            ) from error
        if len(values):
            first = int(np.isfinite(values.reshape(len(rows), -1)).all(axis=1).argmin())
            self._statistic.checked(values[first], partial(place, first))
        return values.reshape(len(rows), len(self.value))

    def gradient(self, params: Array, basis: Array, widths: Array) -> Array:
        """Values x rank: the derivative along each column of `basis`, or NaN if it has none."""
        size = np.nanmax(np.abs(params), initial=0)
        least = _LEAST_WIDTH * (size if size > 0 else 1) / np.abs(basis).max(axis=0)
        widths = np.where(widths > 0, widths, least)
        for share in _STEP_SHARES:
            moves = np.multiply.outer([1, -1, 2, -2], (basis * widths * share).T)
            try:
                with np.errstate(all="ignore"):
                    values = self(params + moves.reshape(-1, len(params)), lambda i: FULL_SAMPLE)
            except JackknifeError:
                continue
            up, down, far_up, far_down = values.reshape(4, len(widths), -1)
            return np.asarray((8 * (up - down) - (far_up - far_down)).T / (12 * share * widths))
        return np.full((len(self.value), len(widths)), np.nan)
