"""The jackknife behind a GLM, Logit, Probit, Poisson or RLM result: true refits."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jackreg.core.arrays import Array, Ints, root_of, squares
from jackreg.core.batches import leverages
from jackreg.core.covariances import check_enough_left
from jackreg.core.deletions import Deletions, balanced_root
from jackreg.core.iterative import SEPARATION, delete_units
from jackreg.core.law import Law
from jackreg.core.least_squares import solve
from jackreg.core.newton import Likelihood
from jackreg.core.reweighting import Reweighting
from jackreg.core.rows import Rows
from jackreg.core.units import GroupUnits
from jackreg.errors import JackknifeError
from jackreg.inputs.groups import Groups
from jackreg.inputs.labels import UnitLabels
from jackreg.inputs.options import REFITTED, Method
from jackreg.results.analysis import Analysis
from jackreg.results.inference import (
    Inference,
    Naming,
    check_residual_df,
    describe_balanced,
    finish,
)
from jackreg.results.linear_analysis import solve_model
from jackreg.statsmodels_adapter import model_data, problems


def _cause(owners: Ints, troubles: Mapping[int, str], units: UnitLabels) -> str:
    outcomes: dict[str, list[int]] = {}
    for unit in np.unique(owners).tolist():
        outcomes.setdefault(troubles.get(unit, ""), []).append(unit)
    phrases = [
        f"{units.naming(members)} {f'leads to {trouble}' if trouble else 'loses rank'}"
        for trouble, members in outcomes.items()
    ]
    return "Deleting " + ", and deleting ".join(phrases)


def infer_from_refits(
    deletions: Deletions, troubles: Mapping[int, str], method: Method, floor: float, naming: Naming
) -> Inference:
    """The ordinary jackknife of refitted deletions."""
    kept, estimable = deletions.kept(method.singular), deletions.estimable
    check_enough_left(len(kept), len(deletions.steps))
    steps, copies = deletions.steps[kept], deletions.copies_of(kept)
    count = float(copies.sum())
    df = count - 1
    if method.groups is None:
        df = deletions.copies_of(np.arange(len(deletions.steps))).sum() - steps.shape[1]
    counted = estimable.intact() if method.singular == "drop" else estimable
    law = Law(balanced_root(steps, copies, method.center), counted, float(df), floor)
    bias = estimable.basis @ (copies @ steps) * (count - 1) / count
    units = naming()[1]
    text = describe_balanced(method, count, units.noun, df)
    return finish(
        law, bias, text, estimable, method, naming, _cause(estimable.owners, troubles, units)
    )


class RefitAnalysis(Analysis):
    """`refined` is the model's estimate, converged as far as the refits are."""

    menu = REFITTED

    def __init__(self, stock: Any) -> None:
        model, self.huber = stock.model, problems.scale_estimator(stock)
        self.model = model
        design = solve_model(model, self._design)
        super().__init__(model, np.asarray(stock.params, dtype=float), design)
        copies = problems.row_weights(model).copies
        check_residual_df(int(copies.sum()), design.rank)
        self.usual = design.factor @ problems.usual_covariance(stock) @ design.factor.T
        self.refined = self.params
        self.refined = self.params + design.basis @ self._refit_in_full(copies)
        self.stored: Deletions | None = None
        self.troubles: dict[int, str] = {}

    def _refit_in_full(self, copies: Array) -> Array:
        full, kind = self._problem().solve(copies), type(self.model).__name__
        if full.trouble == SEPARATION:
            names = self.labels.naming(self.solution.estimable.affected(full.lost))
            raise JackknifeError(
                f"The full sample shows separation, so the {kind} estimate of {names} is infinite. "
                "Remove the regressors or the rows that are predicted perfectly."
            )
        if full.trouble or not np.all(
            np.abs(full.step) <= 0.02 * np.sqrt(np.diag(self.usual)) + 1e-9 * self._size
        ):
            raise JackknifeError(
                f"A plain {kind} fit of the full sample does not reproduce these params. The fit "
                "has not converged, or was constrained, regularised or given a fixed scale. "
                "Fit it to convergence, or use jackknife_statistic."
            )
        return full.step

    @property
    def _size(self) -> float:
        return float(np.sqrt(squares(self.solution.factor @ self.params)))

    def _problem(self) -> Likelihood | Reweighting:
        return problems.problem(self.model, self.refined, self.solution, self.huber)

    @cached_property
    def counted(self) -> Ints | None:
        return problems.row_weights(self.model).counted

    @property
    def _design(self) -> Rows:
        rows = slice(None) if self.counted is None else self.counted
        x = np.asarray(self.model.exog, dtype=float)[rows]
        return Rows(x, np.asarray(self.model.endog, dtype=float)[rows])

    @property
    def _working(self) -> Rows:
        """The design under the weights of the last iteration."""
        return replace(self._design, root_weights=np.sqrt(self._problem().working_weights()))

    @property
    def center(self) -> Array:
        return self.refined

    @property
    def usual_root(self) -> Array:
        return root_of(self.usual)

    def leverages(self) -> Array:
        rows = self._working
        return leverages(rows, solve(rows))

    def group_columns(self, groups: Groups) -> tuple[Array, Array]:
        rows = self._working.grouped(groups.codes)
        return GroupUnits(rows, solve(rows), len(groups.labels)).leverages()

    def _refits(self, method: Method) -> tuple[Deletions, dict[int, str]]:
        own = method.groups is self.method.groups
        if own and self.stored is not None:
            return self.stored, self.troubles
        model_data.require_data(self.model)
        copies = problems.row_weights(self.model).copies
        if method.groups is None and np.any(copies % 1):
            raise JackknifeError(
                "freq_weights must be whole numbers, since the unit is one copy of a row. "
                "Use var_weights for other weights."
            )
        refits = delete_units(
            self._problem(),
            self.solution.estimable,
            None if method.groups is None else method.groups.codes,
            copies,
            n_jobs=method.n_jobs,
            progress=method.progress,
        )
        if own:
            self.stored, self.troubles = refits
        return refits

    def deletions(self, method: Method) -> Deletions:
        return self._refits(method)[0]

    def infer(self, method: Method) -> Inference:
        floor = (
            1e-9 * np.sqrt(np.diag(self.usual).min()) + 1e-13 * self._size / self.solution.nobs**0.5
        )
        return infer_from_refits(*self._refits(method), method, floor, self.naming(method))

    def forget_units(self) -> None:
        super().forget_units()
        self.stored = None
