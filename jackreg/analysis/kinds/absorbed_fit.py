"""OLS and WLS with absorbed effects."""

from functools import cached_property
from typing import Any

import numpy as np

from jackreg.analysis.absorbed_design import AbsorbedDesign
from jackreg.analysis.absorbed_effects import (
    absorbed_caution,
    describe_effects,
    extreme_cautions,
    factors_of,
    solve_absorbed,
    weight_cautions,
)
from jackreg.analysis.held_model import ModelAnalysis
from jackreg.analysis.inference import Inference, aliased_caution
from jackreg.analysis.working_design import WorkingDesign
from jackreg.core.absorbed.effects import Effects
from jackreg.core.absorbed.estimates import EffectEstimates, estimate_effects
from jackreg.core.absorbed.units import AbsorbedRows
from jackreg.core.arrays import Array, Ints
from jackreg.core.rows import Rows
from jackreg.errors import warn
from jackreg.inputs.absorb import Factors
from jackreg.inputs.options import LINEAR, Method
from jackreg.statsmodels_adapter.absorbed_model import not_offered
from jackreg.statsmodels_adapter.data import model_data

#: These would need the effects' own deletions, or a refit of them for each resample.
_NOT_OFFERED = ("bootstrap", "delete_d", "fit_robust", "predict_interval")


class AbsorbedAnalysis(ModelAnalysis):
    """The slopes of the regression with a dummy for each level of each absorbed factor.

    Attributes
    ----------
    levels : by the name of each factor, its levels that have rows of positive weight
    kept_estimates : the effects, once the data from which they are estimated have been removed
    """

    offered = LINEAR
    has_closed_form = True
    estimate_name = "least sq."
    kept_estimates: EffectEstimates | None = None

    def __init__(self, model: Any) -> None:
        self.model = model
        self.design = AbsorbedDesign(self._solve())
        solution = self.design.solution
        super().__init__(model, solution.params, solution)
        self.levels = self._factors.levels
        self.remarks.append(describe_effects(self.levels, self.design.absorbed.effects))
        if self.counted is not None:
            self.remarks.append(
                f"{len(model.endog) - solution.nobs:,} rows of weight zero are left out."
            )
        for caution in weight_cautions(self.solved_rows):
            self.remarks.append(caution)
            warn(caution)

    @cached_property
    def _data(self) -> tuple[Rows, Ints | None]:
        return model_data.linear_rows(self.model)

    @property
    def solved_rows(self) -> Rows:
        return self._data[0]

    @property
    def counted(self) -> Ints | None:
        return self._data[1]

    @cached_property
    def _factors(self) -> Factors:
        return factors_of(self.model).take(self.counted)

    def _solve(self) -> AbsorbedRows:
        effects = Effects(list(self._factors.codes.values()), self.solved_rows.root_weights)
        return solve_absorbed(self.model, self.solved_rows, effects, vars(self).get("solution"))

    @cached_property
    def design(self) -> AbsorbedDesign:
        return AbsorbedDesign(self._solve())

    @property
    def usual_root(self) -> Array:
        return self.solution.sigma * np.eye(self.solution.rank)

    def check_unchanged(self) -> None:
        """The model's arrays are copies, which the user's changes do not reach."""

    def working(self, member: str) -> WorkingDesign:
        if member in _NOT_OFFERED:
            raise not_offered(member)
        return super().working(member)

    def closed_form(self, member: str) -> WorkingDesign:
        return self.working(member)

    def _check_single_rows(self, d: int) -> None:
        if d != 1:
            raise not_offered(f"d={d!r}")

    def stock_options(self, cov_type: str, options: dict[str, Any]) -> dict[str, Any]:
        raise not_offered(f"cov_type={cov_type!r}")

    def infer(self, method: Method) -> Inference:
        inference, estimable = super().infer(method), self.solution.estimable
        general = aliased_caution(self.labels, estimable)
        inference.cautions = [
            absorbed_caution(self.labels, self.solution) if caution.startswith(general) else caution
            for caution in inference.cautions
        ]
        inference.cautions += extreme_cautions(
            self.design.units(method.groups), self.naming(method)
        )
        return inference

    @cached_property
    def estimates(self) -> EffectEstimates:
        if self.kept_estimates is not None:
            return self.kept_estimates
        return estimate_effects(self.solved_rows, self.design.absorbed.effects, self.solution)

    def remove_data(self, model: Any) -> None:
        self.kept_estimates = self.estimates
        super().remove_data(model)
