"""The results of any `Fit` that is not one of statsmodels'."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from jackreg.engine.fit import Fit
from jackreg.engine.jackknife import Engine
from jackreg.engine.notes import WARNING
from jackreg.inputs.groups import group_counts
from jackreg.inputs.options import ADJUSTED
from jackreg.loader import saved_as
from jackreg.progress import watch_members
from jackreg.report.coefficients import Additions, Shown
from jackreg.report.diagnostics import full_additions
from jackreg.results.derived import DerivedMembers
from jackreg.results.estimate import Estimate
from jackreg.results.members import JackknifeMembers
from jackreg.results.outcome import Outcome
from jackreg.results.plotted import RegressionPlots


@watch_members
@saved_as("FitResults")
class FitResults(JackknifeMembers, DerivedMembers, RegressionPlots, Estimate):
    """A fit under a jackknife, with the tests, tables and plots that its deletions allow."""

    def __init__(
        self, fit: Fit, title: str, cov_type: str | None = None, options: Mapping[str, Any] = {}
    ) -> None:
        self._engine = engine = Engine(fit)
        inference = engine.activate(engine.choose(cov_type, options))
        self.cov_type, self.df_resid_inference = engine.method.cov_type, inference.distribution.df
        self.df_resid = fit.df_resid
        heading = self._heading_of_fit()
        if (groups := engine.method.groups) is not None:
            heading.append(("No. Groups", group_counts(groups)))
        outcome = Outcome(
            params=fit.params,
            distribution=inference.distribution,
            labels=fit.labels,
            sample=fit.facts(groups),
            title=title,
            heading=heading,
            description=inference.description,
        )
        Estimate.__init__(self, outcome)
        self._notes += [note for note in inference.notes if note.kind in WARNING] + fit.notes

    def _heading_of_fit(self) -> list[tuple[str, str]]:
        return [
            ("Covariance Type", self.cov_type),
            ("No. Observations", f"{self._engine.fit.nobs:,.0f}"),
            ("Df Residuals", f"{self.df_resid:,.0f}"),
        ]

    def _additions_for(self, alpha: float, coefs: Any) -> Additions:
        names, extra = self._labels.names, "adjusted" if self.cov_type == ADJUSTED else None
        shown, errors = Shown.of(coefs, names), self._distribution.errors()
        return full_additions(self._engine, names, shown, errors, extra)

    def _saved_attributes(self) -> dict[str, Any]:
        return super()._saved_attributes() | {"_distribution": None}

    def _restore(self, attributes: dict[str, Any]) -> None:
        super()._restore(attributes | {"_distribution": attributes["_engine"].distribution})
