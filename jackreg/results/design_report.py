"""How each variance estimator behaves on a design, before any response is seen."""

from typing import Any

import numpy as np
import pandas as pd

from jackreg.aliases import Matrix
from jackreg.analysis.held_model import solve_model
from jackreg.analysis.inference import check_residual_df
from jackreg.analysis.lost_rank import lost_rank
from jackreg.analysis.saved import Saved
from jackreg.analysis.working_design import WorkingDesign
from jackreg.core.arrays import Array
from jackreg.core.linear.expected_variances import expectations
from jackreg.core.rows import Rows
from jackreg.errors import JackknifeError
from jackreg.inputs.columns import as_numbers, check_weights
from jackreg.inputs.labels import UnitLabels
from jackreg.inputs.options import WEIGHTED, Method
from jackreg.report.tables import Summary, Table, column, facts
from jackreg.statsmodels_adapter.data import model_data


def _variances(model: Any, variances: Any, rows: Rows, counted: Any) -> Array:
    """The error variances of the weighted rows."""
    if variances is None:
        return np.ones(len(rows))
    if np.ndim(variances) == 0 and not isinstance(variances, str):
        variances = np.full(len(model.endog), variances)
    given = np.asarray(
        as_numbers(model_data.origin(model).align(variances, "variances"), "variances")
    )
    given = given if counted is None else given[counted]
    check_weights(given, model_data.row_index(model, counted), "variances")
    if not given.any():
        raise JackknifeError("variances are all zero. Give at least one positive variance.")
    return np.asarray(given if rows.root_weights is None else given * rows.root_weights**2)


class DesignReport(Saved):
    """Exact expectations of the variance estimators, for independent errors on a fixed design."""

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
            self._notes = lost_rank(units.estimable, Method(WEIGHTED), *named)
        self._heading = [
            ("No. Observations", f"{solution.nobs:,}"),
            ("Error variances", "as the model" if variances is None else "as given"),
            ("Mean leverage", f"{solution.rank / solution.nobs:.4f}"),
            ("Largest leverage", f"{1 - effects.one_minus_w.min():.4f}"),
        ]

    @property
    def true_cov(self) -> Matrix:
        """The covariance of the least-squares estimate."""
        return self._labels.square(self._true.copy())

    @property
    def true_cov_jackknife(self) -> Matrix:
        """The covariance of the balanced jackknife's estimate, Hinkley's (2.5)."""
        return self._labels.square(self._jackknifed.copy())

    @property
    def expected_cov(self) -> dict[str, Any]:
        """The expectation of each covariance type, at its default options."""
        return {name: self._labels.square(cov.copy()) for name, cov in self._expected.items()}

    @property
    def ratios(self) -> pd.DataFrame:
        """Coefficients x covariance types: the expected variance over the true one."""
        ratios = {name: np.diag(cov) / np.diag(self._true) for name, cov in self._expected.items()}
        return pd.DataFrame(ratios, self._labels.names)

    def summary(self) -> Summary:
        """The true standard errors and the ratios, for text, HTML and LaTeX."""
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
