"""Regression on replicated experiments with unequal variances."""

from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jackreg.aliases import ColumnLike, FrameLike
from jackreg.analysis.estimators.jewls_fit import jewls_fit
from jackreg.errors import JackknifeError, check_choice, warn
from jackreg.inputs import cells as layouts
from jackreg.inputs.columns import as_numbers
from jackreg.inputs.formula.namespace import caller_names
from jackreg.models.linear import OLS, read_formula
from jackreg.results.jewls import JEWLSResults
from jackreg.statsmodels_adapter.data import model_data


class JEWLS:
    """Jackknifed estimated weighted least squares, from the paper's table of responses.

    Parameters
    ----------
    responses : array_like, cells x replications
        A column holds one replication of every cell. NaN marks a run that was not made.
    exog : array_like, cells x coefficients
        The design, with any constant.

    Examples
    --------
    >>> table = [[1.0, 1.4, 0.9, 1.1], [2.5, 1.0, 3.1, 2.2], [2.0, 5.5, 4.1, 0.3]]
    >>> jackreg.JEWLS(table, [[1, 0], [1, 1], [1, 2]]).fit().params.round(2)
    array([1.11, 0.84])
    """

    def __init__(self, responses: ArrayLike, exog: ArrayLike) -> None:
        # Copies, so that a simulation may reuse its arrays. The design has only a row a cell.
        responses = as_numbers(responses, "responses").copy()
        design = None if exog is None else as_numbers(exog, "exog").copy()
        self._model = OLS(None, design, hasconst=False)
        if np.ndim(responses) != 2 or np.shape(responses)[0] != len(self._model.exog):
            raise JackknifeError(
                f"responses has shape {np.shape(responses)}. Give a row for each of the "
                f"{len(self._model.exog)} rows of exog, and a column for each replication."
            )
        index = self._model.data.row_labels
        if isinstance(responses, pd.DataFrame) and not (
            index is None or index.equals(responses.index)
        ):
            raise JackknifeError("responses and exog have different indexes. Align their rows.")
        model_data.check_finite_model(self._model)
        self._experiment = layouts.from_table(responses, self._model.exog, self._model.exog_names)

    def fit(self, method: str = "delete-one") -> JEWLSResults:
        """Fit, and refit after each deletion with the variances estimated again.

        Parameters
        ----------
        method : {"delete-one", "halves", "single"}
            Delete one replication from every cell, half of the replications, or one run at a
            time. "single" pairs no runs, and takes the cells as independent. It replaces the
            other two, with a warning, when runs that would pair by position are sorted by the
            response.
        """
        check_choice("method", method, ("delete-one", "halves", "single"))
        labels = model_data.labels(self._model)
        return JEWLSResults(self._model, jewls_fit(self._experiment, labels, method))

    @classmethod
    def _of_experiment(cls, model: OLS, experiment: layouts.Experiment) -> Self:
        self = cls.__new__(cls)
        self._model, self._experiment = model, experiment
        return self


def jewls(
    formula: str,
    data: FrameLike,
    *,
    cells: ColumnLike | list[str] | None = None,
    replicate: ColumnLike | None = None,
) -> JEWLS:
    """JEWLS (Kleijnen, Karremans, Oortwijn and Van Groenendaal, 1987) on long data.

    Cell means are regressed with the weights m / s^2. The jackknife deletes one replication from
    every cell, and estimates the variances again.

    Parameters
    ----------
    formula : str
    data : DataFrame
        One row for each run.
    cells : str, list of str or array_like, optional
        The design point of each row. By default, rows with the same regressors form a cell.
    replicate : str or array_like, optional
        Pairs the runs across cells, as common random numbers need. By default they pair by
        their order within a cell, unless that is the order of the response.

    Examples
    --------
    >>> data = {"x": [0, 1] * 4, "y": [1.0, 2.5, 1.4, 1.0, 0.9, 3.1, 1.1, 2.2]}
    >>> print(jackreg.jewls("y ~ x", data).fit().params["x"].round(2))
    1.1
    """
    model = read_formula(formula, data, caller_names(formula, None, 1), "jewls")
    experiment = layouts.from_rows(
        model.exog, model.endog, model.exog_names, model_data.origin(model), cells, replicate
    )
    if replicate is not None and not experiment.paired:
        warn(
            "The cells do not all have the same replicate labels, so single observations are "
            "deleted and the cells are taken as independent. With common random numbers, keep "
            "only the replications that every cell has."
        )
    return JEWLS._of_experiment(model, experiment)
