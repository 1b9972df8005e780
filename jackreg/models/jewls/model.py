"""Regression on replicated experiments with unequal variances."""

from __future__ import annotations

from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jackreg.aliases import ColumnLike, FrameLike
from jackreg.compat import model_data
from jackreg.compat.model_data import missing_rows_notes
from jackreg.errors import JackknifeError, check_choice, warn
from jackreg.inputs.columns import as_numbers
from jackreg.inputs.formula.namespace import caller_names
from jackreg.models.jewls import cells as layouts
from jackreg.models.jewls.fit import jewls_fit
from jackreg.models.jewls.results import JEWLSResults
from jackreg.models.linear.model import OLS, read_formula
from jackreg.progress import watch_members, watched


@watch_members
class JEWLS:
    """Jackknifed estimated weighted least squares, from a table of responses.

    It is for an experiment in which each design point, called a cell, is run several times, and
    the variances differ between cells. `jewls` explains the method.

    Parameters
    ----------
    responses : array_like
        A row for each cell, and a column for each replication. NaN marks a run that was not
        made.
    exog : array_like
        The design, with a row for each cell and a column for each regressor. No constant is
        added.

    Raises
    ------
    JackknifeError
        If `responses` and `exog` do not have the same rows.

    See Also
    --------
    jewls : Build the model from a formula, on data with one row for each run.

    References
    ----------
    Kleijnen, Karremans, Oortwijn and van Groenendaal (1987). Jackknifing estimated weighted
    least squares: JEWLS.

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
        """Fit, and fit again after each deletion with the variances estimated anew.

        Parameters
        ----------
        method : {"delete-one", "halves", "single"}, default "delete-one"
            What each deletion leaves out.

            - "delete-one" takes one replication from every cell. With m replications, intervals
              have m - 1 degrees of freedom. If the cells do not all have the same replications,
              it works like "single".
            - "halves" takes half of the replications. It needs the same four or more in every
              cell, and its intervals have one degree of freedom, so they are much wider.
            - "single" takes one run at a time. It pairs no runs, and assumes that the cells are
              independent.

        Returns
        -------
        JEWLSResults
            The jackknifed estimate `params`, with `bse`, `conf_int` and `summary`. `params_ewls`
            and `bse_ewls` are those of the weighted fit without a jackknife.

        Raises
        ------
        JackknifeError
            If a cell has fewer than three runs, or a variance of zero before or after a deletion.

        Warns
        -----
        JackknifeWarning
            If runs that would be paired by their order are sorted by the response. The method
            "single" is then used instead.

        Examples
        --------
        >>> table = [[1.0, 1.4, 0.9, 1.1], [2.5, 1.0, 3.1, 2.2], [2.0, 5.5, 4.1, 0.3]]
        >>> jackreg.JEWLS(table, [[1, 0], [1, 1], [1, 2]]).fit("single").bse.round(2)
        array([0.11, 0.43])
        """
        check_choice("method", method, ("delete-one", "halves", "single"))
        labels = model_data.labels(self._model)
        outcome = jewls_fit(self._experiment, labels, method, str(self._model.endog_names))
        outcome.notes += missing_rows_notes(self._model)
        return JEWLSResults(self._model, outcome)

    @classmethod
    def _of_experiment(cls, model: OLS, experiment: layouts.Experiment) -> Self:
        self = cls.__new__(cls)
        self._model, self._experiment = model, experiment
        return self


@watched
def jewls(
    formula: str,
    data: FrameLike,
    *,
    cells: ColumnLike | list[str] | None = None,
    replicate: ColumnLike | None = None,
) -> JEWLS:
    """Build a regression for an experiment with repeated runs of unequal variance.

    Each design point, called a cell, is run several times. Estimated weighted least squares (EWLS)
    weights each cell's mean by the inverse of its estimated variance, and its usual standard
    errors take those weights as known. Jackknifed EWLS (JEWLS) allows for their error. Call `fit`
    on the model to get results.

    Parameters
    ----------
    formula : str
        The model in statsmodels' notation, such as ``"y ~ a + b"``.
    data : DataFrame or dict
        One row for each run, and at least three runs in each cell. Rows with missing values
        are dropped.
    cells : str, list of str or array_like, optional
        The cell of each row, as one or more column names or as labels. By default, rows with
        the same regressors form a cell. Give it if the formula omits a factor of the design.
    replicate : str or array_like, optional
        The replication of each row, as a column's name or as labels. Runs with the same label
        are deleted together, which is needed if they share random numbers. By default runs
        are paired by their order within a cell, unless that is the order of the response.

    Returns
    -------
    JEWLS
        The model, not yet fitted.

    Warns
    -----
    JackknifeWarning
        If the cells do not all have the same `replicate` labels. Single runs are then deleted,
        and the cells are taken as independent.

    See Also
    --------
    JEWLS.fit : Fit the model. Its page has the ways to delete runs.
    JEWLS : Build the model from a table of cells by replications.
    wls : Regression with known weights.

    Notes
    -----
    Let :math:`b` be the EWLS estimate from :math:`m` replications, and :math:`b_{(j)}` the estimate
    without replication :math:`j` in any cell, with the variances estimated again. The JEWLS
    estimate is the mean of the pseudo-values

    .. math:: J_j = m b - (m - 1) b_{(j)},

    and its covariance is theirs divided by :math:`m`. Intervals are too short if errors are skewed.

    References
    ----------
    Kleijnen, Karremans, Oortwijn and van Groenendaal (1987). Jackknifing estimated weighted
    least squares: JEWLS.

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
