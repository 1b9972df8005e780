"""The jackknife behind an OLS, WLS or diagonal GLS result, all in closed form."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jackreg.analysis.inference import (
    Inference,
    accuracy_cautions,
    check_residual_df,
    closed_form,
    describe_delete_d,
    finish,
)
from jackreg.analysis.interface import Analysis
from jackreg.core.arrays import Array, Ints, root_of, squares
from jackreg.core.deletions import Deletions
from jackreg.core.distribution import Distribution
from jackreg.core.linear import covariances
from jackreg.core.linear.batches import leverages
from jackreg.core.linear.influence import MEASURES, RowEffects
from jackreg.core.linear.least_squares import NonFiniteError, Solution, solve
from jackreg.core.linear.units import GroupUnits, RowUnits, Units
from jackreg.core.robust.procedure import unit_scores
from jackreg.core.rows import Rows
from jackreg.core.subsets.scheme import Scheme
from jackreg.errors import JackknifeError, check_whole
from jackreg.inputs.groups import Groups
from jackreg.inputs.options import DELETE_D, LINEAR, Method
from jackreg.statsmodels_adapter.data import model_data


def solve_model(model: Any, rows: Rows) -> Solution:
    """Least squares, with errors that name the model's columns and rows."""
    if not rows.x.size:
        raise JackknifeError(
            f"The design has {len(rows)} usable rows and {rows.x.shape[1]} columns. Check for "
            "missing values, zero weights and an empty subset."
        )
    try:
        return solve(rows)
    except NonFiniteError:
        model_data.check_finite_model(model)
        raise


def influence_columns(names: list[Any]) -> list[str]:
    return [*MEASURES, *(f"dfb_{name}" for name in names)]


class LinearAnalysis(Analysis):
    offered = LINEAR

    @classmethod
    def of(cls, model: Any) -> "LinearAnalysis":
        data = model_data.linear_rows(model)
        solution = solve_model(model, data[0])
        analysis = cls(model, solution.params, solution)
        analysis._data = data
        if data[1] is not None:
            analysis.remarks.append(
                f"{len(model.endog) - solution.nobs:,} rows of weight zero are no units. Standard "
                "errors and tests leave them out; the heading counts them, as statsmodels does."
            )
        return analysis

    @cached_property
    def _data(self) -> tuple[Rows, Ints | None]:
        return model_data.linear_rows(self.model)

    @property
    def rows(self) -> Rows:
        return self._data[0]

    solved_rows = rows

    @property
    def counted(self) -> Ints | None:
        return self._data[1]

    @property
    def center(self) -> Array:
        return self.solution.params

    @property
    def usual_root(self) -> Array:
        return self.solution.sigma * np.eye(self.solution.rank)

    @property
    def distribution(self) -> Distribution | None:
        distribution = super().distribution
        if distribution and distribution.adjustment and model_data.has_data(self.model):
            distribution.adjustment.read_rows_from(self._unchanged_units)
        return distribution

    def _unchanged_units(self) -> Units:
        self.check_unchanged()
        return self.units(self.method.groups)

    def leverages(self) -> Array:
        return leverages(self.rows, self.solution)

    @cached_property
    def _row_units(self) -> RowUnits:
        return RowUnits(self.rows, self.solution)

    @cached_property
    def _group_units(self) -> GroupUnits:
        assert self.method.groups is not None
        return self._grouped(self.method.groups)

    def _grouped(self, groups: Groups) -> GroupUnits:
        return GroupUnits(self.rows.grouped(groups.codes), self.solution, len(groups.labels))

    def units(self, groups: Groups | None) -> Units:
        if groups is None:
            return self._row_units
        return self._group_units if groups is self.method.groups else self._grouped(groups)

    def deletions(self, method: Method) -> Deletions:
        return self.units(method.groups).deletions

    def effects(self) -> RowEffects:
        units = self._row_units
        return RowEffects.of(self.rows, self.solution, units.heavy, units.estimable)

    def infer(self, method: Method) -> Inference:
        n = self.solution.nobs
        if method.cov_type == DELETE_D and (
            self._checked_d(method) > 1 or (method.n_resamples or n) < n
        ):
            return self.infer_delete_d(method)[0]
        noun = "row" if method.groups is None else "group"
        return closed_form(self.units(method.groups), method, noun, self.naming(method))

    def _checked_d(self, method: Method) -> int:
        n, p = self.solution.nobs, self.solution.rank
        check_residual_df(n, p)
        return check_whole("d", method.d, 1, n - p, f", which is n - p for n = {n} and p = {p}")

    def scheme(self, method: Method, *, linear: bool) -> Scheme:
        d, budget = self._checked_d(method), method.n_resamples
        return Scheme.plan(self.rows, self.effects(), d, budget, method.seed, linear=linear)

    def subset_cautions(self, scheme: Scheme) -> list[str]:
        if not len(unseen := scheme.unseen_rows()):
            return []
        return [
            f"The draws will not have deleted {self.unit_labels(None).naming(unseen)}, whose "
            f"values are extreme, so the sampled delete-{scheme.d} standard errors may be far too "
            "small. Check for missing-value codes, or use d=1 or d=2 without n_resamples."
        ]

    def infer_delete_d(self, method: Method) -> tuple[Inference, Scheme, float]:
        """The inference, the subsets behind it, and its Monte Carlo error."""
        units, scheme = self._row_units, self.scheme(method, linear=True)
        if scheme.d == 1 and scheme.exact:
            return self.infer(method), scheme, 0.0
        watched = self.solution.basis[~units.estimable.is_blocked()]
        scheme, cov, error = scheme.covariance(watched)
        distribution = covariances.with_root(units, root_of(cov))
        text = describe_delete_d(scheme.d, scheme.size, scheme.exact, error, distribution.df)
        bias = np.zeros(len(self.params))
        inference = finish(distribution, bias, text, units.estimable, method, self.naming(method))
        inference.cautions += self.subset_cautions(scheme)
        inference.cautions += accuracy_cautions(self.solution, self.naming(method))
        return inference, scheme, error

    def scores(self) -> Array:
        """Q_g'R_g for each active unit."""
        effects, groups = self.effects(), self.method.groups
        return unit_scores(effects.q, effects.resid, None if groups is None else groups.codes)

    def weighted_pseudovalues(self) -> tuple[Array, pd.Index]:
        """Hinkley's Q. For a group, the influence of its rows is summed."""
        scores, groups = self.scores(), self.method.groups
        offsets: Array = scores @ (len(scores) * self.solution.basis.T)
        offsets = self.units(groups).estimable.blank(offsets, np.arange(len(scores)))
        return self.center + offsets, self.unit_labels(groups).index

    def influence_points(self) -> tuple[Array, Array]:
        """A residual and a leverage for each active unit, with c = G w R^2."""
        if self.method.groups is None:
            effects = self.effects()
            return effects.resid, squares(effects.q)
        leverage = self.group_columns(self.method.groups)[0]
        return np.sqrt(squares(self.scores()) / np.where(leverage > 0, leverage, np.inf)), leverage

    def influence_table(self) -> pd.DataFrame:
        check_residual_df(self.solution.nobs, self.solution.rank)
        columns = influence_columns(self.labels.names)
        return pd.DataFrame(
            self.effects().measures(), self.unit_labels(None).index, columns, copy=False
        )

    def group_columns(self, groups: Groups) -> tuple[Array, Array]:
        return self.units(groups).leverages()

    def remove_data(self, model: Any) -> None:
        if (distribution := self.distribution) and distribution.adjustment:
            distribution.detach()
            distribution.adjustment.read_rows_from(None)
        super().remove_data(model)
