"""How each variance estimator behaves on a design, before any response is seen."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jackreg.aliases import Matrix
from jackreg.compat import model_data
from jackreg.core.arrays import Array
from jackreg.core.linear.influence import expectations
from jackreg.core.rows import Rows
from jackreg.engine.covariances import check_residual_df
from jackreg.engine.lost_rank import Losses
from jackreg.engine.model_fit import solve_model
from jackreg.engine.saved import Saved
from jackreg.engine.working_design import WorkingDesign
from jackreg.errors import JackknifeError
from jackreg.inputs.columns import check_weights
from jackreg.inputs.labels import UnitLabels
from jackreg.inputs.options import WEIGHTED, Method
from jackreg.loader import saved_as
from jackreg.progress import watch_members
from jackreg.report.tables import Summary, Table, column, facts


def _variances(model: Any, variances: Any, rows: Rows, counted: Any) -> Array:
    """The error variances of the weighted rows."""
    if variances is None:
        return np.ones(len(rows))
    given = model_data.origin(model).numbers(variances, "variances")
    given = given if counted is None else given[counted]
    check_weights(given, model_data.row_index(model, counted), "variances")
    if not given.any():
        raise JackknifeError("variances are all zero. Give at least one positive variance.")
    return np.asarray(given if rows.root_weights is None else given * rows.root_weights**2)


@watch_members
@saved_as("DesignReport")
class DesignReport(Saved):
    """How each estimator of variance behaves on a design, before any response is seen.

    The `design_report` of a linear model returns it, as in
    ``jackreg.ols("~ x", data).design_report()``. Its figures are exact expectations, for fixed
    regressors and independent errors with the variances that were given. Start with `ratios`. Each
    covariance has a row and a column for each coefficient, and is labelled for pandas input.
    """

    def __init__(self, model: Any, variances: Any) -> None:
        rows, counted = model_data.linear_rows(model)
        rows = Rows(rows.x, np.zeros(len(rows)), rows.root_weights)
        solution = solve_model(model, rows)
        check_residual_df(solution.nobs, solution.rank)
        design = WorkingDesign(rows, solution)
        units, effects = design.row_units, design.effects()
        true, jackknifed, expected = expectations(
            effects, _variances(model, variances, rows, counted)
        )
        self._labels = model_data.labels(model)

        def of_coefficients(cov: Array, deleting: bool = True) -> Array:
            cov = solution.basis @ cov @ solution.basis.T
            blocked = (units.estimable if deleting else solution.estimable).is_blocked()
            cov[blocked] = cov[:, blocked] = np.nan
            return cov

        self._true, self._jackknifed = of_coefficients(true, False), of_coefficients(jackknifed)
        self._expected = {
            name: of_coefficients(cov, name != "nonrobust") for name, cov in expected.items()
        }
        named = self._labels, UnitLabels("row", model_data.row_index(model, counted))
        self._notes = []
        if len(units.estimable.lost):
            self._notes = Losses(units.estimable, Method(WEIGHTED), *named).cautions()
        self._heading = [
            ("No. Observations", f"{solution.nobs:,}"),
            ("Error variances", "as the model" if variances is None else "as given"),
            ("Mean leverage", f"{solution.rank / solution.nobs:.4f}"),
            ("Largest leverage", f"{1 - effects.one_minus_w.min():.4f}"),
        ]

    @property
    def true_cov(self) -> Matrix:
        """The true covariance of the least-squares coefficients.

        Notes
        -----
        It is ``inv(X'X) X' S X inv(X'X)``, where the diagonal matrix S holds the error variances.
        For weighted least squares, each row is first scaled by the root of its weight.
        """
        return self._labels.square(self._true.copy())

    @property
    def true_cov_jackknife(self) -> Matrix:
        """The true covariance of the coefficients after the ordinary jackknife's bias correction.

        Compare it with `true_cov` to see what that correction costs. It is equation (2.5) of
        Hinkley (1977).
        """
        return self._labels.square(self._jackknifed.copy())

    @property
    def expected_cov(self) -> dict[str, Any]:
        """The expected value of each estimated covariance, in a dict by covariance type.

        The keys are "nonrobust" and the four jackknives, each with its default options.
        """
        return {name: self._labels.square(cov.copy()) for name, cov in self._expected.items()}

    @property
    def ratios(self) -> pd.DataFrame:
        """The expected variance over the true one, with a row per coefficient.

        There is a column for each type in `expected_cov`. Below 1, that type's standard errors tend
        to be too small. The ratio of "jk-adjusted" is before its scale a is applied.
        """
        ratios = {name: np.diag(cov) / np.diag(self._true) for name, cov in self._expected.items()}
        return pd.DataFrame(ratios, self._labels.names)

    def summary(self) -> Summary:
        """Summarise the design, with each coefficient's true standard error and its `ratios`.

        Returns
        -------
        Summary
            It prints as text, shows as tables in a notebook, and has `as_html`, `as_latex` and
            `as_csv`.

        Examples
        --------
        >>> report = jackreg.ols("~ x", jackreg.datasets.miller()).design_report()
        >>> print("Largest leverage" in report.summary().as_text())
        True
        """
        columns: dict[str, Any] = {"true s.e.": np.sqrt(np.diag(self._true))}
        columns |= {str(name).removeprefix("jk-"): column(own) for name, own in self.ratios.items()}
        notes = [
            "Each ratio is an estimator's expected variance over the true variance. Below 1, its "
            "standard errors are too small. delete-d is at d = 1, and adjusted is before its scale "
            "a.",
            *self._notes,
        ]
        table = Table.of("", self._labels.names, columns)
        return Summary([facts("Design Report", self._heading), table], notes=notes)

    def __repr__(self) -> str:
        return f"<Design Report: expected over true variance>\n{self.ratios}"
