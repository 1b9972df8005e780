"""Two-stage least squares, in which each deletion fits both stages again."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jackreg.compat import model_data
from jackreg.compat.versions import is_stock
from jackreg.core.absorbed.effects import Effects
from jackreg.core.absorbed.within_fit import with_references
from jackreg.core.arrays import Array, squares
from jackreg.core.deletions import Deletions
from jackreg.core.iv.deletions import delete_units
from jackreg.core.iv.influence import TwoStageEffects
from jackreg.core.iv.two_stage import Strength
from jackreg.core.linear.influence import RowEffects
from jackreg.core.linear.least_squares import RESOLUTION_MARGIN
from jackreg.core.rows import Rows
from jackreg.engine.covariances import Review, accuracy_cautions
from jackreg.engine.fit import Procedure
from jackreg.engine.jackknife import Engine
from jackreg.engine.notes import Note, announce, as_notes
from jackreg.engine.reproduced import disagreement
from jackreg.engine.working_design import WorkingDesign
from jackreg.engine.working_refits import WorkingRefits
from jackreg.errors import JackknifeError, listing
from jackreg.inputs.groups import Groups
from jackreg.inputs.options import LINEAR, Method
from jackreg.loader import saved_as
from jackreg.models.absorbed.design import AbsorbedDesign
from jackreg.models.absorbed.fit import OnOwnRows, WithEffects
from jackreg.models.iv.anderson_rubin import AndersonRubin
from jackreg.models.iv.first_stage import (
    COLUMNS,
    design_of,
    first_stage_notes,
    first_stage_tests,
    weak_cautions,
)
from jackreg.models.iv.identification import Identified, identify
from jackreg.models.iv.instruments import endogenous_names, not_offered

#: Two solutions agree within this share of a standard error, or of the estimate itself.
_SAME_SHARE, _SAME_ROUNDING = 1e-4, 1e-9

_ANY_STATISTIC = "Give {} the data and a function that fits both stages."
_IN_PLACE_OF: dict[Procedure, str] = {
    "bootstrap": _ANY_STATISTIC.format("jackknife_after_bootstrap"),
    "delete_d": _ANY_STATISTIC.format("jackknife_statistic"),
    "fit_robust": "Use influence_table or group_table to find the units that move the estimate.",
    "predict_interval": "It estimates effects; least squares is the better predictor.",
}
_ONE_UNIT = (
    "The data cannot show the uncertainty of an effect that the instruments identify from a single "
    "unit. Find an instrument that varies in more of them."
)


@saved_as("IVFit")
class IVFit(OnOwnRows):
    """`params` are those of a fit that was handed over, if any.

    Attributes
    ----------
    solution : that of the working design, which is the first stage's fitted regressors
    first_stage : endogenous regressors x `COLUMNS`, under the active method
    """

    offered = LINEAR
    estimate_name = "two-stage"
    model_name = "IV2SLS"
    saves_refits = False

    def __init__(self, model: Any, params: Array | None = None) -> None:
        self.model = model
        solution = self._identified.fit.solution
        super().__init__(model, solution.params if params is None else params, solution)
        if params is not None:
            self._compare_with_solution()
        self._describe_instruments()
        self._describe_rows()

    @cached_property
    def _data(self) -> model_data.CountedRows:
        rows, counted = model_data.linear_rows(self.model)
        unweighted = rows.root_weights is None or np.all(rows.root_weights == 1)
        return model_data.CountedRows(Rows(rows.x, rows.y) if unweighted else rows, counted)

    def _absorbed(self) -> Effects | None:
        return None

    @cached_property
    def _identified(self) -> Identified:
        solved = vars(self).get("solution")
        return identify(self.model, self.solved_rows, self.counted, self._absorbed(), solved)

    def _compare_with_solution(self) -> None:
        fit = self.solution
        slack = _SAME_SHARE * fit.sigma + _SAME_ROUNDING * squares(fit.factor @ fit.params) ** 0.5
        if finding := disagreement(self, slack, "two-stage"):
            raise JackknifeError(
                f"{finding} Either the data have changed since the fit, or statsmodels has lost "
                "digits on nearly collinear columns. Fit the model with jackreg.iv."
            )

    def _describe_instruments(self) -> None:
        text = (
            f"Endogenous: {listing(endogenous_names(self.model))}. Excluded instruments: "
            f"{listing(self.model.excluded_terms)}. Each deletion fits both stages again."
        )
        if redundant := self._identified.redundant:
            text += f" Left out as redundant: {listing(redundant)}."
        self.remark(text)

    @cached_property
    def design(self) -> WorkingDesign:
        return design_of(self._identified.fit.second)

    @cached_property
    def _first_designs(self) -> list[WorkingDesign]:
        return [design_of(each) for each in self._identified.fit.first]

    @property
    def center(self) -> Array:
        return self.solution.params

    # Deletions.

    def refit_units(self, method: Method) -> Deletions:
        groups = method.groups
        deletions = delete_units(
            self._identified.fit,
            None if groups is None else groups.codes,
            self._first_designs[0].units(groups),
            self.design.units(groups),
        )
        if self.solution.is_exact:
            deletions = replace(deletions, steps=0 * deletions.steps)
        return deletions

    def review(self, method: Method, deletions: Deletions) -> Review:
        fit = self.solution
        floor = max(fit.rounding, fit.resolution * fit.sigma / RESOLUTION_MARGIN)
        cautions = tuple(accuracy_cautions(fit, self.naming(method)))
        return Review(floor, cautions, _ONE_UNIT if deletions.troubles else "")

    def row_effects(self, refits: WorkingRefits) -> RowEffects:
        fit, working = self._identified.fit, refits.design.effects()
        absorbed = fit.second.absorbed
        of_effects = np.zeros(len(working.q)) if absorbed is None else absorbed.effects_leverage
        return TwoStageEffects.from_working(working, refits.deletions, fit.regressors, of_effects)

    # The first stage.

    def activated(self, engine: Engine[Any]) -> None:
        method, (fit, used, _) = engine.method, self._identified
        tests = first_stage_tests(self, Strength(fit.first, used), self._first_designs, method)
        self.first_stage = tests.values
        table = self.first_stage_table()
        weak = as_notes("weak", weak_cautions(table, tests.usual_conditional))
        lasting = [note for note in self.notes if note.kind not in ("weak", "strength")]
        if weak and len(table) == 1:
            weak.append(Note("strength", self._robust_set(method)))
        self.notes = [*weak, *lasting, *as_notes("strength", first_stage_notes(table))]
        announce(weak)

    def anderson_rubin(self, method: Method, alpha: float) -> AndersonRubin:
        model_data.require_data(self.model)
        if len(columns := self.model.endogenous_columns) != 1:
            raise not_offered(
                f"anderson_rubin for {len(columns)} endogenous regressors",
                "It takes one. Read the conditional F in first_stage.",
            )
        fit, used, _ = self._identified
        strength = Strength(fit.first, used)
        return AndersonRubin(self, strength, columns[0], self.solved_rows.y, method, alpha)

    def _robust_set(self, method: Method) -> str:
        try:
            return self.anderson_rubin(method, 0.05)._sentence()
        except JackknifeError as error:
            return str(error)

    def first_stage_table(self) -> pd.DataFrame:
        return pd.DataFrame(self.first_stage, endogenous_names(self.model), COLUMNS, copy=True)

    def remove_data(self, model: Any) -> None:
        """The short summary has no table of the first stage, so a note takes its place."""
        values = self.first_stage_table()["fvalue"]
        shown = listing([f"{value:.2f} for {name}" for name, value in values.items()])
        self.notes = [*self.notes, Note("strength", f"The first-stage F is {shown}.")]
        super().remove_data(model)

    # What is not offered.

    def check_type(self, cov_type: str | None) -> None:
        if is_stock(cov_type):
            self.stock_options(str(cov_type), {}, None)

    def stock_options(
        self, cov_type: str, options: dict[str, Any], groups: Groups | None
    ) -> dict[str, Any]:
        raise not_offered(
            f"cov_type={cov_type!r}",
            "Use 'jk-adjusted' or 'jk-balanced', with groups= for clustered rows. The summary "
            "shows the usual standard errors beside those.",
        )

    def check_procedure(self, member: Procedure) -> None:
        raise not_offered(member, _IN_PLACE_OF[member])

    def no_subsets(self, d: int) -> JackknifeError:
        return not_offered(f"d={d!r}", "Use d=1, or delete groups with 'jk-adjusted'.")


@dataclass(frozen=True)
class _RefitsOfEffects(WorkingRefits):
    """A deletion moves the effects too, by the structural residuals that its slopes leave."""

    regressors: Array

    def _fitted_moves(self, q: Array, steps: Array, groups: Groups) -> Array:
        assert isinstance(self.design, AbsorbedDesign)
        moves = super()._fitted_moves(q, steps, groups)
        columns = np.column_stack([self.regressors, self.design.absorbed.resid])
        multipliers = np.column_stack([-steps, np.ones(len(steps))])
        for batch in self.design.units(groups).inflate(columns):
            own = (batch.columns - batch.inflated) @ multipliers[batch.units, :, None]
            moves[batch.rows[batch.real]] += own[batch.real, 0]
        return moves


@saved_as("AbsorbedIVFit")
class AbsorbedIVFit(IVFit, WithEffects):
    """The same, with a dummy for each level of each absorbed factor in both stages.

    Attributes
    ----------
    total_within : the sum of squares that the effects leave of the response
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self._code_formula()
        coded = {*self.references, *self.main_effects}
        if endogenous := [j for j in model.endogenous_columns if j not in coded]:
            model.endogenous_columns = endogenous
        super().__init__(model)
        ordinary = self._identified.fit.ordinary.solution
        self.total_within = float(squares(ordinary.factor @ ordinary.params)) + ordinary.ssr

    def _absorbed(self) -> Effects | None:
        return self.effects

    @cached_property
    def _identified(self) -> Identified:
        identified = super()._identified
        with_references(identified.fit.solution, self.references)
        return identified

    def working_refits(self, method: Method, deletions: Deletions, member: str) -> WorkingRefits:
        plain = super().working_refits(method, deletions, member)
        return _RefitsOfEffects(**vars(plain), regressors=self._identified.fit.regressors)
