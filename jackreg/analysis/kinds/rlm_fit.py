"""Robust linear models, whose deletions repeat the fit's own reweighting."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jackreg.analysis.inference import Review
from jackreg.analysis.kinds.refitted_fit import ReweightedFit
from jackreg.analysis.kinds.rlm_checks import repeat_robust_fit
from jackreg.analysis.working_design import WorkingDesign
from jackreg.core.arrays import Array
from jackreg.core.deletions import Deletions
from jackreg.core.linear.least_squares import solve
from jackreg.core.refits.loop import check_iterated
from jackreg.core.refits.problem import FEWER_UNITS
from jackreg.core.refits.reweighting import Reweighting
from jackreg.inputs.options import REFITTED, Method
from jackreg.loader import saved_as
from jackreg.statsmodels_adapter.refits.rlm_call import RLMCall, reweighting

_EXACT_RLM = (
    "The RLM fit is exact: half of the rows or more lie on it, so its scale is zero and the other "
    "rows have no weight. Use jackreg.ols if those rows matter."
)


@saved_as("RLMFit")
class RLMFit(ReweightedFit):
    """Its weights follow its residuals, so its leverages are no property of the design.

    Attributes
    ----------
    rlm_call : the fields of its `RLMCall`
    exact_floor : if the scale is zero, the standard error that rounding alone gives
    """

    offered = REFITTED
    # Format 1 has `huber` alone.
    huber: list[Any] | None = None
    rlm_call: dict[str, Any] | None = None
    exact_floor: float | None = None

    def _repeat(self, stock: Any, has_usual: bool) -> Array:
        step, call, self.exact_floor = repeat_robust_fit(self, stock)
        self.rlm_call = call._asdict()
        return step

    def _problem(self) -> Reweighting:
        call = RLMCall(self.huber) if self.rlm_call is None else RLMCall(**self.rlm_call)
        return reweighting(self.model, self.refined, self.solution, call)

    @cached_property
    def design(self) -> WorkingDesign:
        """The rows under the weights of the last iteration."""
        rows = replace(self.solved_rows, root_weights=np.sqrt(self._problem().working_weights))
        return WorkingDesign(rows, solve(rows))

    def review(self, method: Method, deletions: Deletions) -> Review:
        if self.exact_floor is None:
            return Review(self._floor)
        return Review(self._floor + self.exact_floor, (_EXACT_RLM,))

    def refit_units(self, method: Method) -> Deletions:
        rows = self.solution.nobs
        count = rows if method.groups is None else len(method.groups.labels)
        check_iterated(count, rows, self.solution.rank, method.n_jobs, FEWER_UNITS)
        return super().refit_units(method)
