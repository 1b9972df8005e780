"""GLM, Logit, Probit, Poisson and RLM, whose deletions are true refits."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.robust.robust_linear_model import RLM

from jackreg.analysis.held_model import ModelAnalysis, solve_model
from jackreg.analysis.inference import Refits, check_residual_df
from jackreg.analysis.working_design import CopiedDesign, WorkingDesign
from jackreg.core.arrays import Array, Ints, root_of, squares
from jackreg.core.deletions import Deletions
from jackreg.core.linear.least_squares import solve
from jackreg.core.ranks.ties import spread
from jackreg.core.refits.newton import Likelihood
from jackreg.core.refits.problem import SEPARATION, Refit, delete_units
from jackreg.core.refits.reweighting import Reweighting
from jackreg.core.rows import EXTREME, Rows
from jackreg.errors import JackknifeError, warn
from jackreg.inputs.groups import Groups
from jackreg.inputs.options import REFITTED, WORKING, CovTypes, Method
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
#: A fit on its way to an exact one has arrived when its scale is this share of a usual response.
_NEARLY_EXACT = 1e-3
#: A response this many spreads from the median can stop RLM's iteration, or stall it.
_FAR_RESPONSE = 1e6
#: A row that is fitted with no weight at all has its Pearson residual cut to this.
_LARGEST_RESID = 1e100

_FIXED_SCALE = (families.Binomial, families.Poisson, families.NegativeBinomial)

_ANY_FIT = "give jackknife_statistic the data and a function that fits them"
_CONVERGE = f"Fit it with conv='coefs' and maxiter=1000, or {_ANY_FIT}."
_EXACT_RLM = (
    "The RLM fit is exact: half of the rows or more lie on it, so its scale is zero and the other "
    "rows have no weight. Use jackreg.ols if those rows matter."
)


class RefitAnalysis(ModelAnalysis):
    """The refits of a fit that statsmodels made.

    Attributes
    ----------
    refined : the model's estimate, converged as far as the refits are
    usual : the model's own covariance, in coordinates
    rlm_call : the fields of an RLM's `RLMCall`
    exact_floor : for an RLM whose scale is zero, the standard error that rounding alone gives
    score_cov_type : the covariance that the fit came with, which `score_test` goes on using
    total_copies : the sum of the frequency weights
    scale_is_one : whether the fit has the scale 1
    """

    # Results saved by 0.1.0 have `huber` alone.
    huber: list[Any] | None = None
    rlm_call: dict[str, Any] | None = None
    exact_floor: float | None = None
    score_cov_type = "nonrobust"
    total_copies: float | None = None
    scale_is_one = True

    def __init__(self, stock: Any) -> None:
        self.model = model = stock.model
        design = solve_model(model, self.solved_rows)
        super().__init__(model, np.asarray(stock.params, dtype=float), design)
        copies = likelihoods.row_weights(model).copies
        check_residual_df(int(copies.sum()), design.rank)
        self.total_copies = float(copies.sum())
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
            self.scale_is_one = bool(stock.scale == 1)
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
                "it to convergence, with a larger maxiter or method='newton', or "
                f"{_ANY_FIT}.{self._extreme_rows_note()}"
            )
        return full.step

    def _repeat_robust_fit(self, stock: Any) -> Array:
        call, root = read_call(stock), self.usual_root
        problem = reweighting(self.model, self.params, self.solution, call)
        converged = problem.converged()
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
                f"{_CONVERGE}{self._extreme_rows_note()}{self._far_responses_note()}"
            )
        if caution := self._early_stop(stock, converged):
            self.remarks.append(caution)
            warn(caution)
        elif self.exact_floor is None and not self._is_within(_CONVERGED, full, root):
            self.remarks.append(
                "The RLM fit stopped a little short of convergence. The standard errors are those "
                f"of the converged estimate. {_CONVERGE}"
            )
            warn(self.remarks[-1])
        self.rlm_call = call._asdict()
        return full.step + self.solution.factor @ (problem.params - self.params)

    def _early_stop(self, stock: Any, converged: Reweighting) -> str:
        """The warning for a fit that its own stopping rule left far from convergence, if it did."""
        if (estimate := converged.estimate) is None:
            return ""
        moves, root = estimate - self.params, self.usual_root
        if converged.is_exact:
            sizes = np.abs(converged.y[converged.y != 0])
            arrived = not len(sizes) or stock.scale <= _NEARLY_EXACT * np.median(sizes)
        else:
            refit = Refit(self.solution.factor @ moves, np.zeros((0, self.solution.rank)))
            arrived = self._is_within(_REPRODUCED, refit, root)
        if arrived:
            return ""
        errors = np.sqrt(squares(self.solution.basis @ root.T))
        worst = int(np.argmax(np.abs(moves) / np.where(errors > 0, errors, np.inf)))
        return (
            f"The RLM fit has not converged: it stopped after {stock.fit_history['iteration']} "
            f"iterations with {self.labels.naming(np.arange(len(moves)) == worst)} at "
            f"{self.params[worst]:.6g}, where the converged estimate is {estimate[worst]:.6g}. "
            "These results describe the unconverged fit. Fit it with conv='coefs' and "
            f"maxiter=1000.{self._far_responses_note()}"
        )

    def _far_responses_note(self) -> str:
        y = self.solved_rows.y
        far = np.flatnonzero(np.abs(y - np.median(y)) > _FAR_RESPONSE * spread(y))
        if not len(far):
            return ""
        return (
            f" The response is extreme in {self.unit_labels(None).naming(far)}. If that is a code "
            "for a missing value, make it NaN."
        )

    def _extreme_rows_note(self) -> str:
        if self.solution.elimination is None:
            return ""
        rows = self.solved_rows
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

    def _problem(self) -> Likelihood | Reweighting:
        if not isinstance(self.model, RLM):
            return likelihoods.likelihood(self.model, self.refined, self.solution)
        call = RLMCall(self.huber) if self.rlm_call is None else RLMCall(**self.rlm_call)
        return reweighting(self.model, self.refined, self.solution, call)

    @cached_property
    def counted(self) -> Ints | None:
        return likelihoods.row_weights(self.model).counted

    @property
    def solved_rows(self) -> Rows:
        rows = slice(None) if self.counted is None else self.counted
        x = np.asarray(self.model.exog, dtype=float)[rows]
        return Rows(x, np.asarray(self.model.endog, dtype=float)[rows])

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
        problem = likelihoods.likelihood(self.model, params, self.solution)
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

    def use(self, method: Method, dependence: str | None = None) -> None:
        if method.groups is not self.method.groups:
            self.stored = None
        super().use(method, dependence)

    def remove_data(self, model: Any) -> None:
        super().remove_data(model)
        self.stored = None

    def refits(self, method: Method) -> Refits:
        floor = _NEGLIGIBLE * np.sqrt(np.diag(self.usual).min())
        floor += _ROUNDING * self._size / self.solution.nobs**0.5
        if self.exact_floor is None:
            return Refits(*self._refit_each(method), floor)
        return Refits(*self._refit_each(method), floor + self.exact_floor, (_EXACT_RLM,))

    @cached_property
    def _latest(self) -> list[tuple[Groups | None, tuple[Deletions, dict[int, str]]]]:
        """The last refits of other units than the active ones, which are not saved."""
        return []

    def _refit_each(self, method: Method) -> tuple[Deletions, dict[int, str]]:
        own = method.groups is self.method.groups
        if own and self.stored is not None:
            return self.stored, self.troubles
        for groups, latest in self._latest:
            if groups is method.groups:
                return latest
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
        else:
            self._latest[:] = [(method.groups, refits)]
        return refits
