"""The jackknife behind a GLM, Logit, Probit, Poisson or RLM result: true refits."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.robust.robust_linear_model import RLM

from jackreg.analysis.inference import (
    Inference,
    Naming,
    check_residual_df,
    describe_balanced,
    finish,
)
from jackreg.analysis.interface import Analysis
from jackreg.analysis.kinds.linear_fit import solve_model
from jackreg.core.arrays import Array, Ints, root_of, squares
from jackreg.core.deletions import Deletions, balanced_root
from jackreg.core.distribution import Distribution
from jackreg.core.linear.batches import leverages
from jackreg.core.linear.covariances import check_enough_left
from jackreg.core.linear.least_squares import solve
from jackreg.core.linear.units import GroupUnits
from jackreg.core.refits.newton import Likelihood
from jackreg.core.refits.problem import SEPARATION, Refit, delete_units
from jackreg.core.refits.reweighting import Reweighting
from jackreg.core.rows import EXTREME, Rows
from jackreg.errors import JackknifeError, warn
from jackreg.inputs.groups import Groups
from jackreg.inputs.labels import UnitLabels
from jackreg.inputs.options import REFITTED, Method
from jackreg.statsmodels_adapter.data import model_data
from jackreg.statsmodels_adapter.refits import glm_families, likelihoods
from jackreg.statsmodels_adapter.refits.rlm_call import RLMCall, read_call, reweighting
from jackreg.statsmodels_adapter.versions import is_stock

#: In standard errors: a fit this near to its own refit is the same estimate, and has converged.
_REPRODUCED, _CONVERGED = 0.02, 1e-4
#: Refits do not resolve this share of a standard error or of the estimate.
_NEGLIGIBLE = 1e-9
#: The rounding error of a refit, as a share of the linear predictor.
_ROUNDING = 1e-13
#: An exact fit's refits stop within this many times the rounding error of a residual.
_EXACT_NOISE = 100

_CONVERGE = "Fit it with conv='coefs' and maxiter=1000, or give the fit to jackknife_statistic."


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
    distribution = Distribution(
        balanced_root(steps, copies, method.center), counted, float(df), floor
    )
    bias = estimable.basis @ (copies @ steps) * (count - 1) / count
    units = naming()[1]
    text = describe_balanced(method, count, units.noun, df)
    cause = _cause(estimable.owners, troubles, units)
    return finish(distribution, bias, text, estimable, method, naming, cause, offers_adjusted=False)


class RefitAnalysis(Analysis):
    """The refits of a fit that statsmodels made.

    Attributes
    ----------
    refined : the model's estimate, converged as far as the refits are
    usual : the model's own covariance, in coordinates
    rlm_call : the fields of an RLM's `RLMCall`
    exact_floor : for an RLM whose scale is zero, the standard error that rounding alone gives
    score_cov_type : the covariance that the fit came with, which `score_test` goes on using
    """

    offered = REFITTED
    # Results saved by 0.1.0 have `huber` alone.
    huber: list[Any] | None = None
    rlm_call: dict[str, Any] | None = None
    exact_floor: float | None = None
    score_cov_type = "nonrobust"

    def __init__(self, stock: Any) -> None:
        self.model = model = stock.model
        design = solve_model(model, self._design)
        super().__init__(model, np.asarray(stock.params, dtype=float), design)
        copies = likelihoods.row_weights(model).copies
        check_residual_df(int(copies.sum()), design.rank)
        if not np.isfinite(self.params).all():
            raise JackknifeError(
                f"The {type(model).__name__} fit has failed, and its params are not finite. Fit it "
                f"again with start_params, or as a GLM.{self._extreme_rows_note()}"
            )
        self.stored: Deletions | None = None
        self.troubles: dict[int, str] = {}
        if (cov := likelihoods.usual_covariance(stock)) is not None:
            root = root_of(cov) @ design.factor.T
            self.usual: Array = root.T @ root
        if isinstance(model, RLM):
            step = self._repeat_robust_fit(stock)
        else:
            problem = likelihoods.likelihood(model, self.params, design)
            root = problem.unscaled_root * np.sqrt(np.nan_to_num(stock.scale, posinf=0))
            if cov is None:
                self.usual = root.T @ root
            step = self._repeat_likelihood_fit(problem, root)
            if is_stock(stock.cov_type):
                self.score_cov_type = stock.cov_type
        self.refined = self.params + design.basis @ step

    def _is_within(self, share: float, refit: Refit, root: Array) -> bool:
        """Whether a refit of the full sample is within a share of a standard error of `params`."""
        design = self.solution
        rounding = _NEGLIGIBLE * (np.abs(design.factor @ self.params) + self._size)
        in_coordinates = np.abs(refit.step) <= share * np.sqrt(squares(root.T)) + rounding
        # The fitted value of an extreme row can be far off while every coefficient is right.
        errors = np.sqrt(squares(design.basis @ root.T))
        in_coefficients = np.abs(design.basis @ refit.step) <= share * errors
        return not refit.trouble and bool(in_coordinates.all() or in_coefficients.all())

    def _repeat_likelihood_fit(self, problem: Likelihood, root: Array) -> Array:
        full, kind = problem.solve(problem.copies), type(self.model).__name__
        reproduced = self._is_within(_REPRODUCED, full, root)
        if full.trouble == SEPARATION:
            lost = self.solution.estimable.losing(
                full.lost, np.zeros(len(full.lost), int), full.null
            )
            raise JackknifeError(
                f"The full sample shows separation, so the {kind} estimate of "
                f"{self.labels.naming(np.asarray(lost.needs().any(axis=0)))} is infinite. "
                "Remove the regressors or the rows that are predicted perfectly."
            )
        if (at_edge := likelihoods.rows_at_edge(self.model, problem)).any():
            rows = self.unit_labels(None).naming(np.flatnonzero(at_edge))
            edge, remedy = glm_families.edge_words(self.model.family)
            if not reproduced:
                raise JackknifeError(
                    f"The fitted mean of {rows} is on or past {edge}, and these params do not "
                    f"maximise the likelihood within that range, so no refit matches them. {remedy}"
                )
            if problem.edges is not None:
                self.remarks.append(
                    f"The fitted mean of {rows} is on {edge}. The refits keep within that range. "
                    "Tests and intervals are only a rough guide at an edge."
                )
        if not reproduced:
            raise JackknifeError(
                f"A plain {kind} fit of the full sample does not reproduce these params. The fit "
                "has not converged, was constrained or regularised, or its data have changed. Fit "
                "it to convergence, or use "
                f"jackknife_statistic.{self._extreme_rows_note()}"
            )
        return full.step

    def _repeat_robust_fit(self, stock: Any) -> Array:
        call, root = read_call(stock), self.usual_root
        problem = reweighting(self.model, self.params, self.solution, call)
        converged = replace(problem, stopping=None)
        every = np.ones(len(problem.y))
        if converged.is_exact:
            call, problem = call._replace(conv=None), converged
            self.exact_floor = _EXACT_NOISE * len(every) * problem.rounding
        full = problem.solve(every)
        # The scale of an exact fit shrinks with the distance left, so it is no yardstick.
        if self.exact_floor is None and not self._is_within(_REPRODUCED, full, root):
            raise JackknifeError(
                "Refitting the full sample does not reproduce these params. The RLM fit has not "
                "converged, and statsmodels does not record the maxiter or tol that stopped it. "
                f"{_CONVERGE}{self._extreme_rows_note()}"
            )
        if self.exact_floor is None and not self._is_within(_CONVERGED, full, root):
            self.remarks.append(
                "The RLM fit stopped a little short of convergence. The standard errors are those "
                f"of the converged estimate. {_CONVERGE}"
            )
            warn(self.remarks[-1])
        self.rlm_call = call._asdict()
        return full.step

    def _extreme_rows_note(self) -> str:
        if self.solution.elimination is None:
            return ""
        rows = self._design
        lengths = self.solution.estimable.scale / len(rows) ** 0.5
        extreme = np.flatnonzero((np.abs(rows.x) > EXTREME * lengths).any(axis=1))
        if not len(extreme):
            return ""
        return (
            f" Extreme values in {self.unit_labels(None).naming(extreme)} may have stopped "
            "statsmodels short. If they are codes for missing values, make them NaN."
        )

    @property
    def _size(self) -> float:
        """The length of the linear predictor, extreme rows aside."""
        whole = np.sqrt(squares(self.solution.factor @ self.params))
        return float(min(whole, np.abs(self.params) @ self.solution.estimable.scale))

    @property
    def solved_rows(self) -> Rows:
        return self._design

    def _problem(self) -> Likelihood | Reweighting:
        if not isinstance(self.model, RLM):
            return likelihoods.likelihood(self.model, self.refined, self.solution)
        call = RLMCall(self.huber) if self.rlm_call is None else RLMCall(**self.rlm_call)
        return reweighting(self.model, self.refined, self.solution, call)

    @cached_property
    def counted(self) -> Ints | None:
        return likelihoods.row_weights(self.model).counted

    @property
    def _design(self) -> Rows:
        rows = slice(None) if self.counted is None else self.counted
        x = np.asarray(self.model.exog, dtype=float)[rows]
        return Rows(x, np.asarray(self.model.endog, dtype=float)[rows])

    @property
    def _working(self) -> Rows:
        """The design under the weights of the last iteration."""
        return replace(self._design, root_weights=np.sqrt(self._problem().working_weights))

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
        copies = likelihoods.row_weights(self.model).copies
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
        floor = _NEGLIGIBLE * np.sqrt(np.diag(self.usual).min())
        floor += _ROUNDING * self._size / self.solution.nobs**0.5 + (self.exact_floor or 0)
        inference = infer_from_refits(*self._refits(method), method, floor, self.naming(method))
        if self.exact_floor is not None:
            inference.cautions.append(
                "The RLM fit is exact: half of the rows or more lie on it, so its scale is zero "
                "and the other rows have no weight. Use jackreg.ols if those rows matter."
            )
        return inference

    def forget_units(self) -> None:
        super().forget_units()
        self.stored = None
