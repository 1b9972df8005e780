"""GLM, Logit, Probit, Poisson and RLM, whose deletions are true refits."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.robust.robust_linear_model import RLM

from jackreg.analysis.held_model import ModelAnalysis, solve_model
from jackreg.analysis.inference import Review, check_residual_df
from jackreg.analysis.kinds import unit_checks
from jackreg.analysis.kinds.glm_checks import check_likelihood_fit, separation_error
from jackreg.analysis.kinds.refit_checks import (
    NEGLIGIBLE,
    extreme_rows_note,
    predictor_size,
)
from jackreg.analysis.kinds.rlm_checks import repeat_robust_fit
from jackreg.analysis.kinds.separated import separation_cautions
from jackreg.analysis.working_design import CopiedDesign, WorkingDesign
from jackreg.core.arrays import Array, Ints, root_of
from jackreg.core.deletions import Deletions
from jackreg.core.linear.least_squares import solve
from jackreg.core.refits.loop import check_iterated
from jackreg.core.refits.newton import Likelihood
from jackreg.core.refits.problem import FEWER_UNITS, SEPARATION, delete_units
from jackreg.core.refits.reweighting import Reweighting
from jackreg.core.rows import Rows
from jackreg.errors import JackknifeError
from jackreg.inputs.options import REFITTED, WORKING, CovTypes, Method
from jackreg.loader import saved_as
from jackreg.statsmodels_adapter.data import model_data
from jackreg.statsmodels_adapter.refits import glm_families, likelihoods
from jackreg.statsmodels_adapter.refits.rlm_call import RLMCall, reweighting

#: The rounding error of a refit, as a share of the linear predictor.
_ROUNDING = 1e-13
#: A row that is fitted with no weight at all has its Pearson residual cut to this.
_LARGEST_RESID = 1e100

_FIXED_SCALE = (families.Binomial, families.Poisson, families.NegativeBinomial)

_EXACT_RLM = (
    "The RLM fit is exact: half of the rows or more lie on it, so its scale is zero and the other "
    "rows have no weight. Use jackreg.ols if those rows matter."
)


@saved_as("GLMFit")
class RefitAnalysis(ModelAnalysis):
    """The refits of a fit that statsmodels made.

    Attributes
    ----------
    refined : the model's estimate, converged as far as the refits are
    usual : the model's own covariance, in coordinates
    rlm_call : the fields of an RLM's `RLMCall`
    exact_floor : for an RLM whose scale is zero, the standard error that rounding alone gives
    total_copies : the sum of the frequency weights
    scale_is_one : whether the fit has the scale 1
    separated, infinite : the counted rows that the fit predicts perfectly, and the coefficients
        that are infinite for it. The design has zeros in those rows, so these count as aliased.
    """

    # Results saved by 0.1.0 have `huber` alone.
    huber: list[Any] | None = None
    rlm_call: dict[str, Any] | None = None
    exact_floor: float | None = None
    total_copies: float | None = None
    scale_is_one = True
    separated: Ints = np.zeros(0, int)
    infinite: Ints = np.zeros(0, int)

    def __init__(self, stock: Any) -> None:
        self.model = model = stock.model
        design = solve_model(model, self.solved_rows)
        super().__init__(model, np.asarray(stock.params, dtype=float), design)
        copies = likelihoods.row_weights(model).copies
        advice = unit_checks.ONE_ROW_FOR_EACH_OUTCOME if self._trials().max() > 1 else ""
        check_residual_df(int(copies.sum()), design.rank, advice)
        self._check_precision(self.solved_rows.x)
        self.total_copies = float(copies.sum())
        if not np.isfinite(self.params).all():
            raise JackknifeError(
                f"The {type(model).__name__} fit has failed, and its params are not finite. Fit it "
                f"again with start_params, or as a GLM.{extreme_rows_note(self)}"
            )
        if (cov := likelihoods.usual_covariance(stock)) is not None:
            root = root_of(cov) @ design.factor.T
            self.usual: Array = root.T @ root
        if isinstance(model, RLM):
            step, call, self.exact_floor = repeat_robust_fit(self, stock)
            self.rlm_call = call._asdict()
        else:
            step = self._repeat_likelihood_fit(stock, has_usual=cov is not None)
            self.scale_is_one = bool(stock.scale == 1)
        self.refined = self.params + self.solution.basis @ step

    def _repeat_likelihood_fit(self, stock: Any, has_usual: bool) -> Array:
        """The step from `params` to the converged estimate, in coordinates."""
        problem = self._likelihood(self.params)
        full = problem.solve(problem.copies)
        if full.trouble == SEPARATION and (rows := problem.separated(problem.copies > 0)).any():
            self._set_aside(np.flatnonzero(rows))
            problem, has_usual = self._likelihood(self.params), False
            full = problem.solve(problem.copies)
        root = problem.unscaled_root * np.sqrt(np.nan_to_num(stock.scale, posinf=0))
        if not has_usual:
            self.usual = root.T @ root
        check_likelihood_fit(self, problem, full, root)
        return full.step

    def _set_aside(self, separated: Ints) -> None:
        """Go on with the coefficients that have finite limits, if any slope has."""
        aliased, self.separated = self.solution.estimable.is_aliased(), separated
        rows = self.solved_rows
        solution = solve(rows) if rows.x.any() else None
        unknown = np.ones_like(aliased) if solution is None else solution.estimable.is_aliased()
        if solution is None or not (~unknown & (np.ptp(self.model.exog, axis=0) > 0)).any():
            raise separation_error(self, unknown & ~aliased)
        self.solution, self.infinite = solution, np.flatnonzero(unknown & ~aliased)

    def aliased_cautions(self) -> list[str] | None:
        if not len(self.separated):
            return None
        aliased, rows = self.solution.estimable.is_aliased(), self.unit_labels(None)
        return separation_cautions(self.labels, aliased, self.infinite, rows.naming(self.separated))

    def _likelihood(self, params: Array) -> Likelihood:
        return likelihoods.likelihood(self.model, params, self.solution, self.separated)

    def _trials(self) -> Array:
        """Of each row of a binomial response, in two columns or with weights. Otherwise ones."""
        weights = likelihoods.row_weights(self.model).weights
        is_binomial = isinstance(getattr(self.model, "family", None), families.Binomial)
        return weights if is_binomial else np.ones(len(weights))

    def _unit_cautions(self, method: Method) -> tuple[str, ...]:
        if method.groups is not None or not self.has_data or isinstance(self.model, RLM):
            return ()
        if isinstance(glm_families.family_of(self.model), families.Poisson):
            return unit_checks.counts_caution(self.solved_rows.y, self.df_resid)
        return unit_checks.trials_caution(self._trials(), self.df_resid)

    def _problem(self) -> Likelihood | Reweighting:
        if not isinstance(self.model, RLM):
            return self._likelihood(self.refined)
        call = RLMCall(self.huber) if self.rlm_call is None else RLMCall(**self.rlm_call)
        return reweighting(self.model, self.refined, self.solution, call)

    @cached_property
    def counted(self) -> Ints | None:
        return likelihoods.row_weights(self.model).counted

    @property
    def solved_rows(self) -> Rows:
        rows = slice(None) if self.counted is None else self.counted
        x = np.asarray(self.model.exog, dtype=float)[rows]
        y = np.asarray(self.model.endog, dtype=float)[rows]
        return Rows(likelihoods.without_rows(x, self.separated), y)

    @property
    def offered(self) -> CovTypes:
        """An RLM's weights follow its residuals, so its leverages are no property of the design."""
        return REFITTED if isinstance(self.model, RLM) else WORKING

    @cached_property
    def design(self) -> WorkingDesign:
        """The rows under the weights of the last iteration."""
        if isinstance(self.model, RLM):
            rows = replace(self.solved_rows, root_weights=np.sqrt(self._problem().working_weights))
            return WorkingDesign(rows, solve(rows))
        rows, copies = self.working_rows(self.refined), likelihoods.row_weights(self.model).copies
        if np.all(copies == 1):
            return WorkingDesign(rows, solve(rows))
        return CopiedDesign(rows, solve(rows), copies)

    def working_rows(self, params: Array) -> Rows:
        """X and the working response, whose weighted residuals are Pearson's."""
        problem = self._likelihood(params)
        root = np.sqrt(problem.working_weights)
        divisor = np.where(root > 0, root, np.inf)
        with np.errstate(all="ignore"):
            scores = problem.weights * problem.copies * problem.score(problem.y, problem.eta)
            pearson = np.clip(np.nan_to_num(scores / divisor), -_LARGEST_RESID, _LARGEST_RESID)
        return Rows(problem.x, problem.x @ params + pearson / divisor, root)

    @property
    def known_scale(self) -> float | None:
        fixed = isinstance(glm_families.family_of(self.model), _FIXED_SCALE)
        return 1.0 if fixed and self.scale_is_one else None

    @property
    def nobs(self) -> float:
        if self.total_copies is None and self.has_data:
            return float(likelihoods.row_weights(self.model).copies.sum())
        return self.total_copies or self.solution.nobs

    @cached_property
    def has_copies(self) -> bool:
        return bool(np.any(likelihoods.row_weights(self.model).copies != 1))

    @property
    def center(self) -> Array:
        return self.refined

    @property
    def usual_root(self) -> Array:
        return root_of(self.usual)

    def review(self, method: Method, deletions: Deletions) -> Review:
        floor = NEGLIGIBLE * np.sqrt(np.diag(self.usual).min())
        floor += _ROUNDING * predictor_size(self) / self.solution.nobs**0.5
        if self.exact_floor is None:
            return Review(floor, self._unit_cautions(method))
        return Review(floor + self.exact_floor, (_EXACT_RLM,))

    def refit_units(self, method: Method) -> Deletions:
        model_data.require_data(self.model)
        copies = likelihoods.row_weights(self.model).copies
        if method.groups is None and np.any(copies % 1):
            raise JackknifeError(
                "freq_weights must be whole numbers, since the unit is one copy of a row. "
                "Use var_weights for other weights."
            )
        if isinstance(self.model, RLM):
            count = len(copies) if method.groups is None else len(method.groups.labels)
            check_iterated(count, len(copies), self.solution.rank, method.n_jobs, FEWER_UNITS)
        return delete_units(
            self._problem(),
            self.solution.estimable,
            None if method.groups is None else method.groups.codes,
            copies,
            n_jobs=method.n_jobs,
            progress=method.progress,
        )
