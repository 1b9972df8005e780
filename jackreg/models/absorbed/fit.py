"""Fits with absorbed effects, and what users are told about those."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jackreg.compat import model_data
from jackreg.compat.stock_covariances import warn_of_ignored_options
from jackreg.core.absorbed.effects import EffectEstimates, Effects, estimate_effects
from jackreg.core.absorbed.units import AbsorbedRows, AbsorbedUnits
from jackreg.core.absorbed.within_fit import is_absorbed, partial_out, solve_within, with_references
from jackreg.core.arrays import Array, Ints
from jackreg.core.linear.least_squares import NonFiniteError, Solution, ZeroDesignError
from jackreg.core.rows import Rows
from jackreg.engine.covariances import Inference, Naming
from jackreg.engine.fit import Procedure
from jackreg.engine.model_fit import LinearModelFit, weightless
from jackreg.engine.notes import as_notes
from jackreg.errors import JackknifeError, listing, warn
from jackreg.inputs.groups import Groups
from jackreg.inputs.labels import Labels, without_levels
from jackreg.inputs.options import LINEAR, Method
from jackreg.loader import saved_as
from jackreg.models.absorbed.coding import Coding, coding_with_effects
from jackreg.models.absorbed.design import AbsorbedDesign
from jackreg.models.absorbed.model import Factors, not_offered
from jackreg.models.absorbed.stock_covariances import OFFERED, give_covariance

#: A weight of this many times the median leaves too few digits in the rest of its level.
_HEAVIEST = 1e7
#: A unit that leaves the others less than this of a direction has cost them six digits of it.
_HOPELESS_SHARE = 1e-20


def factors_of(model: Any) -> Factors:
    model_data.require_data(model)
    return Factors(model.absorb_codes, model.absorb_levels)


def solve_absorbed(
    model: Any, rows: Rows, effects: Effects, references: Ints, solved: Solution | None
) -> AbsorbedRows:
    """Fit the slopes. A result that was saved has `solved` them, and keeps those coordinates."""
    with np.errstate(invalid="ignore", over="ignore"):
        within = partial_out(rows, effects)
    try:
        solution = solve_within(within, effects)
    except NonFiniteError:
        model_data.check_finite_model(model)
        raise
    except ZeroDesignError:
        raise JackknifeError(
            f"The absorbed effects explain every regressor ({listing(model.exog_names)}), so no "
            "slope is left to estimate. A regressor must vary within the levels of each absorbed "
            "factor. Absorb fewer factors."
        ) from None
    with_references(solution, references)
    return AbsorbedRows(rows, effects, within.rows, solved or solution)


def describe_effects(levels: dict[str, pd.Index], effects: Effects) -> str:
    factors = listing([f"{name} ({len(each):,} levels)" for name, each in levels.items()])
    text = (
        f"The effects of {factors} are absorbed, and are estimated again in each deletion. "
        f"{effects.rank:,} of them can be estimated."
    )
    alone = np.any([np.bincount(codes)[codes] == 1 for codes in effects.factors], axis=0)
    if count := np.count_nonzero(alone):
        subject = "1 row is alone in its" if count == 1 else f"{count:,} rows are alone in their"
        text += f" {subject} level. Such a row is counted, but says nothing about the slopes."
    return text


def absorbed_cautions(labels: Labels, solution: Solution, expected: Ints) -> list[str]:
    """Name the regressors that the effects explain, singly or together, but for the `expected`."""
    aliased = solution.estimable.is_aliased()
    aliased[expected] = False
    if not aliased.any():
        return []
    singly, together = aliased & (solution.lengths == 0), aliased & (solution.lengths > 0)
    findings = []
    if singly.any():
        findings.append(
            f"The absorbed effects explain all the variation of {labels.naming(singly)}"
        )
    if together.any():
        findings.append(f"Once the effects are absorbed, {labels.naming(together)} are collinear")
    return [
        f"{'. '.join(findings)}. Such a coefficient cannot be estimated: its value is arbitrary, "
        "and its standard error is NaN. Remove the redundant regressors, or absorb fewer factors."
    ]


def describe_coding(labels: Labels, coding: Coding) -> list[str]:
    references, main_effects, _ = (listing([labels.names[j] for j in each]) for each in coding)
    notes = []
    if main_effects:
        notes.append(
            f"The absorbed effects include {main_effects}, which an interaction needs beside it. "
            "Such a main effect has no coefficient of its own."
        )
    if len(coding.empty):
        notes.append("A cell of an interaction that has no rows has no coefficient.")
    if references:
        notes.append(
            f"The absorbed effects include the sum of a factor's levels, so {references} stands "
            "for the reference level, and its coefficient is zero."
        )
    return notes


def weight_cautions(rows: Rows) -> list[str]:
    if rows.root_weights is None:
        return []
    ratio = float(rows.root_weights.max() / np.median(rows.root_weights)) ** 2
    if ratio <= _HEAVIEST:
        return []
    return [
        f"The largest weight is {ratio:.0e} times the median. With absorbed effects the results "
        "may then be inaccurate. Check the weights, or give zero to rows that hardly count."
    ]


def extreme_cautions(units: AbsorbedUnits, naming: Naming) -> list[str]:
    extreme = [unit.unit for unit in units.heavy if 0 < unit.one_minus_w < _HOPELESS_SHARE]
    if not extreme:
        return []
    return [
        f"A regressor in {naming().units.naming(extreme)} is over {_HOPELESS_SHARE**-0.5:.0e} "
        "times the size of the rest. With absorbed effects the results may then be inaccurate. If "
        "that is a code for a missing value, make it NaN."
    ]


class OnOwnRows(LinearModelFit):
    """A linear model whose arrays are copies, which the user's changes do not reach."""

    def check_unchanged(self) -> None:
        """Nothing can have changed."""

    def _describe_rows(self) -> None:
        if self.counted is not None:
            self.remark(f"The fit leaves out the {weightless(self.model, self.solution)}.")


class WithEffects(OnOwnRows):
    """What the fits that absorb effects share.

    Attributes
    ----------
    levels : by the name of each factor, its levels that have rows of positive weight
    kept_estimates : the effects, once the data from which they are estimated have been removed
    references, main_effects, empty_cells : the fields of the formula's `Coding`
    """

    kept_estimates: EffectEstimates | None = None
    references: Ints = np.zeros(0, int)
    main_effects: Ints = np.zeros(0, int)
    empty_cells: Ints = np.zeros(0, int)

    @cached_property
    def _factors(self) -> Factors:
        return factors_of(self.model).take(self.counted)

    @cached_property
    def effects(self) -> Effects:
        return Effects(list(self._factors.codes.values()), self._data.rows.root_weights)

    def _within(self, columns: Array) -> Array:
        root = self.effects.root_weights
        if root is None:
            return self.effects.within(columns)
        return self.effects.within(columns * root[:, None]) / root[:, None]

    def _code_formula(self) -> None:
        if hasattr(self.model, "formula") and len(x := self._data.rows.x):
            absorbs = partial(is_absorbed, effects=self.effects)
            coding = coding_with_effects(self.model.data.model_spec, x, absorbs)
            self.references, self.main_effects, self.empty_cells = coding

    @cached_property
    def solved_rows(self) -> Rows:
        rows = self._data.rows
        if not len(self.references):
            return rows
        x = rows.x.copy()
        x[:, self.references] = 0
        return replace(rows, x=x)

    def aliased_cautions(self) -> list[str] | None:
        expected = np.concatenate([self.main_effects, self.empty_cells])
        return absorbed_cautions(self.labels, self.solution, expected)

    def folded(self) -> dict[int, str]:
        names = self.labels.names
        own = {int(j): f"{without_levels(names[j])} (absorbed)" for j in self.main_effects}
        own |= {int(j): f"{without_levels(names[j])} (empty cells)" for j in self.empty_cells}
        return own | {int(j): f"{names[j]} (reference)" for j in self.references}

    def _describe_rows(self) -> None:
        self.levels = self._factors.levels
        self.remark(describe_effects(self.levels, self.effects))
        self.remark(
            *describe_coding(
                self.labels, Coding(self.references, self.main_effects, self.empty_cells)
            )
        )
        super()._describe_rows()
        self._check_derived_columns(self.solved_rows.x, self._within)
        self.caution(*weight_cautions(self.solved_rows))

    @property
    def absorbed_design(self) -> AbsorbedDesign:
        assert isinstance(self.design, AbsorbedDesign)
        return self.design

    def amend(self, inference: Inference, method: Method) -> Inference:
        units = self.absorbed_design.units(method.groups)
        inference.notes += as_notes("caution", extreme_cautions(units, self.naming(method)))
        return inference

    @cached_property
    def estimates(self) -> EffectEstimates:
        if self.kept_estimates is not None:
            return self.kept_estimates
        return estimate_effects(self.solved_rows, self.effects, self.solution)

    def remove_data(self, model: Any) -> None:
        self.kept_estimates = self.estimates
        super().remove_data(model)


# OLS and WLS with absorbed effects.


@saved_as("AbsorbedFit")
class AbsorbedFit(WithEffects):
    """The slopes of the regression with a dummy for each level of each absorbed factor."""

    offered = LINEAR
    has_closed_form = True
    estimate_name = "least sq."

    def __init__(self, model: Any) -> None:
        self.model = model
        self._code_formula()
        solution = self.design.solution
        super().__init__(model, solution.params, solution)
        self._describe_rows()

    @cached_property
    def design(self) -> AbsorbedDesign:
        solved = vars(self).get("solution")
        return AbsorbedDesign(
            solve_absorbed(self.model, self.solved_rows, self.effects, self.references, solved)
        )

    def check_procedure(self, member: Procedure) -> None:
        """Each would need the effects' own deletions, or a refit of them for each resample."""
        raise not_offered(member)

    def no_subsets(self, d: int) -> JackknifeError:
        return not_offered(f"d={d!r}")

    def stock_options(
        self, cov_type: str, options: dict[str, Any], groups: Groups | None
    ) -> dict[str, Any]:
        if cov_type.lower() not in OFFERED:
            raise not_offered(f"cov_type={cov_type!r}")
        warn_of_ignored_options(cov_type, options)
        if cov_type.lower() != "cluster":
            return {}
        if options.get("groups") is not None:
            groups = self.read_groupings(options["groups"])
        if groups is None:
            raise JackknifeError("cov_type='cluster' needs groups=, with a label for each row.")
        return options | {"groups": groups}

    def stock_covariance(
        self, stock: Any, cov_type: str, use_t: bool | None, options: dict[str, Any]
    ) -> Any:
        for caution in self.aliased_cautions() or ():
            warn(caution)
        give_covariance(stock, self.design, cov_type, use_t, options)
        return stock

    def stock_units(
        self, results: Any, given: Any, groups: Groups | None
    ) -> tuple[Groups | None, str | None]:
        return vars(results).pop("_clusters", groups), None
