"""The user's own columns, which tables and plots show beside what the jackknife computes."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from jackreg.analysis.held_model import ModelAnalysis
from jackreg.core.arrays import Array
from jackreg.inputs.columns import as_numbers
from jackreg.statsmodels_adapter.data import model_data


class Observed(Protocol):
    """A kind of fit that holds no statsmodels model supplies this as its `observed`."""

    @property
    def exog(self) -> Array | None:
        """A column for each coefficient, if the model has that form."""

    @property
    def constant(self) -> int | None:
        """The position of the intercept among the coefficients."""

    def columns(self, coefficients: Sequence[int]) -> list[tuple[Any, Array]]:
        """The named regressors that go with these coefficients, and last the response."""

    def values(self, against: Any) -> Array:
        """A number for each row that counts, from a column's name or from a value for each row."""


class _OfModel:
    def __init__(self, analysis: ModelAnalysis) -> None:
        self._analysis, self._model = analysis, analysis.model

    @property
    def exog(self) -> Array | None:
        exog: Array | None = self._model.exog
        return exog

    @property
    def constant(self) -> int | None:
        position: int | None = self._model.data.const_idx
        return position

    def columns(self, coefficients: Sequence[int]) -> list[tuple[Any, Array]]:
        rows, names = self._analysis.solved_rows, self._analysis.labels.names
        response = self._model.endog_names
        if isinstance(response, list):  # Successes and failures, which are held as a proportion.
            response = f"share of {response[0]}"
        regressors = [(names[j], rows.x[:, j]) for j in coefficients if j != self.constant]
        return [*regressors, (response, rows.y)]

    def values(self, against: Any) -> Array:
        names, counted = self._analysis.labels.names, self._analysis.counted
        if isinstance(against, str) and against in names:
            values = self._model.exog[:, names.index(against)]
        else:
            values = as_numbers(model_data.origin(self._model).align(against, "against"), "against")
        return np.asarray(values) if counted is None else np.asarray(values)[counted]


def observed_in(analysis: Any) -> Observed:
    own: Observed | None = getattr(analysis, "observed", None)
    return _OfModel(analysis) if own is None else own
