"""Jackknife estimates of functions of the coefficients (Hinkley, section 3; Shao, 1986)."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jackreg.analysis.derived.user_function import Function
from jackreg.analysis.inference import Inference, check_ddof, describe_delete_d
from jackreg.analysis.interface import Analysis
from jackreg.analysis.kinds.linear_fit import LinearAnalysis
from jackreg.core.arrays import EPS, Array, root_of, squares, triangle
from jackreg.core.deletions import (
    balanced_offsets,
    balanced_root,
    third_moment,
    weighted_offsets,
    weighted_root,
)
from jackreg.core.distribution import Distribution
from jackreg.core.linear.adjusted import Adjustment
from jackreg.core.subsets.scheme import Scheme, Subsets
from jackreg.errors import JackknifeError, check_choice
from jackreg.inputs.formula.namespace import survives_pickling
from jackreg.inputs.options import ADJUSTED, DELETE_D, Method
from jackreg.report.tables import Table, column
from jackreg.results.estimate import JackknifeEstimate, mark_degenerate
from jackreg.results.robust import RobustEstimate, fit_robust
from jackreg.statsmodels_adapter.versions import copy_model, shallow_copy

_LISTED_UNITS = 30


class _Outcome(NamedTuple):
    """One jackknife of the function: a root of its covariance, and its bias."""

    root: Array
    bias: Array


class NonlinearEstimate(JackknifeEstimate):
    """The jackknife of a function of the coefficients.

    Attributes
    ----------
    cov_type : str
        The jackknife behind `bse`, `bias` and the intervals.
    exact : bool
        False if delete-d subsets were sampled.
    mc_error : float
        The largest relative Monte Carlo error of a standard error.
    """

    def __init__(self, analysis: Analysis, method: Method, func: Any, vectorized: bool) -> None:
        self._analysis, self._func, self._vectorized = shallow_copy(analysis), func, vectorized
        self._analysis.model = copy_model(analysis.model)
        self.cov_type, self.exact, self.mc_error = method.cov_type, True, np.float64(0)
        self._leverage: Array | None = None
        self._third: Array | None = None
        function, usual = self._function(), analysis.usual_root
        moves, copies, index = analysis.shifts(method)
        noun = self._noun = analysis.unit_labels(method.groups).noun
        deleted = function(analysis.center + moves, lambda i: f"without {noun} {index[i]}")
        shifts = mark_degenerate(deleted - function.value, 4 * EPS * np.abs(function.value))
        widths = np.sqrt(squares(usual.T))
        self._gradient = function.gradient(self._start, analysis.solution.basis, widths)
        self._delta = np.sqrt(squares(self._gradient @ usual.T))

        outcomes = self._delete_one(analysis, method, shifts, copies)
        name, cautions = method.pseudovalue_kind, []
        if method.cov_type == DELETE_D:
            assert isinstance(analysis, LinearAnalysis)
            scheme = analysis.scheme(method, linear=False)
            name, cautions = f"delete-{method.d}", analysis.subset_cautions(scheme)
            outcomes[name], text = self._delete_d(analysis, scheme, method, function)
            distribution = Distribution.from_root(outcomes[name].root, analysis.df_resid)
        else:
            if method.cov_type == ADJUSTED:
                name, outcomes["adjusted"] = (
                    "adjusted",
                    _Outcome(triangle(shifts), outcomes[name].bias),
                )
            distribution, text = self._under_distribution_of(
                analysis.inference(method), outcomes[name].root
            )
        if isinstance(analysis, LinearAnalysis) and analysis.solution.is_exact:
            distribution = replace(distribution, root=0 * distribution.root)

        self._comparison = {
            key: (function.value - own.bias, np.sqrt(squares(own.root.T)))
            for key, own in outcomes.items()
        }
        heading = [
            ("Covariance Type", method.cov_type),
            (f"No. {noun.title()}s", f"{copies.sum():,.0f}"),
        ]
        notes = [text, "The delta method uses the model's usual covariance."]
        super().__init__(
            function.value, distribution, function.labels, "Jackknife of a Function", heading, notes
        )
        self._keep(deleted, index, self._offsets[method.pseudovalue_kind], outcomes[name].bias)
        self._check_degenerate("no deletion changes it")
        for caution in cautions:
            self._caution(caution)

    def _delete_one(
        self, analysis: Analysis, method: Method, shifts: Array, copies: Array
    ) -> dict[str, _Outcome]:
        """The balanced jackknife, and for the rows of a linear model the weighted one."""
        offsets = balanced_offsets(shifts, copies)
        self._offsets = {"balanced": offsets}
        root = balanced_root(shifts, copies, method.center)
        outcomes = {"balanced": _Outcome(root, -(copies @ offsets) / copies.sum())}
        if isinstance(analysis, LinearAnalysis) and method.groups is None:
            one_minus_w = analysis.effects().one_minus_w[
                analysis.deletions(method).kept(method.singular)
            ]
            self._leverage = 1 - one_minus_w
            offsets = self._offsets["weighted"] = weighted_offsets(shifts, one_minus_w)
            ddof = check_ddof(
                method, len(one_minus_w), min(analysis.solution.rank, len(one_minus_w) - 1)
            )
            outcomes["weighted"] = _Outcome(weighted_root(offsets, ddof), -offsets.mean(axis=0))
        return outcomes

    def _under_distribution_of(self, linear: Inference, root: Array) -> tuple[Distribution, str]:
        """Refer the function to the distribution that its gradient has as a contrast."""
        distribution, adjustment = (
            Distribution.from_root(root, linear.distribution.df),
            linear.distribution.adjustment,
        )
        if adjustment is not None:
            known = adjustment.separately(self._gradient)
            distribution = replace(distribution, adjustment=Adjustment([], len(root), known=known))
        return distribution, linear.description

    @property
    def _start(self) -> Array:
        analysis = self._analysis
        return np.where(analysis.solution.estimable.is_aliased(), np.nan, analysis.center)

    def _function(self) -> Function:
        return Function(self._func, self._vectorized, self._analysis.labels, self._start)

    def _delete_d(
        self, analysis: LinearAnalysis, scheme: Scheme, method: Method, function: Function
    ) -> tuple[_Outcome, str]:
        units = analysis.unit_labels(None)
        inner, outer = 1.0, scheme.factor
        if method.scaling == "internal":
            inner, outer = scheme.factor**0.5, 1.0

        def shift(batch: Subsets) -> Array:
            rows = self._start + inner * batch.steps @ analysis.solution.basis.T
            return (
                function(rows, lambda i: f"without {units.naming(batch.deleted[i])}")
                - function.value
            )

        slope = np.nan_to_num(self._gradient)
        scheme, moments = scheme.moments(shift, slope)
        self.exact, self.mc_error = scheme.exact, np.float64(moments.mc_error)
        self._third = outer * moments.third
        # The steps' true mean is zero, so taking off the linear term only removes sampling noise.
        bias = outer * (moments.first - (not scheme.exact) * inner * slope @ moments.step)
        text = describe_delete_d(
            scheme.d, scheme.size, scheme.exact, moments.mc_error, analysis.df_resid
        )
        outcome = _Outcome(root_of(outer * moments.second), bias)
        return outcome, f"{text} The scaling is {method.scaling}."

    @property
    def bse_delta(self) -> Any:
        """The delta-method standard error, from the model's usual covariance."""
        return self._labels.vector(self._delta)

    @property
    def third_moment(self) -> Any:
        """An estimate of the third central moment, from the weighted pseudo-values Q.

        It is the sum of (Q_i - mean)^3 / n^3, whatever the covariance type and d.
        """
        if "weighted" not in self._offsets:
            raise JackknifeError(
                "third_moment needs weighted pseudo-values, which exist only for the rows of a "
                "linear model."
            )
        return self._labels.vector(third_moment(self._offsets["weighted"]))

    @property
    def third_moment_printed(self) -> Any:
        """Shao's k sum W_s (theta_s - theta)^3, which can have the wrong sign."""
        if self._third is None:
            raise JackknifeError(
                f"third_moment_printed needs cov_type={DELETE_D!r}, not {self.cov_type!r}."
            )
        return self._labels.vector(self._third)

    def pseudovalues(self, kind: str | None = None) -> Any:
        """The delete-one pseudo-values: "balanced" (P), "weighted" (Q), or the active kind."""
        if kind is None:
            return super().pseudovalues()
        check_choice("kind", kind, self._offsets)
        return self._labels.table(self._params + self._offsets[kind], self._index)

    def fit_robust(
        self,
        method: str = "trimmed",
        *,
        trim: float = 0.1,
        iterate: bool = False,
        weights: Any = None,
        norm: Any = None,
        max_iter: int = 500,
    ) -> RobustEstimate:
        """A robust mean of the function's weighted pseudo-values.

        The options are those of `JackknifeResults.fit_robust`. With `iterate`, the coefficients
        are iterated, and the function's pseudo-values are taken about their robust value.
        """
        if "weighted" not in self._offsets or not isinstance(self._analysis, LinearAnalysis):
            raise JackknifeError(
                "fit_robust of a function needs weighted pseudo-values, which exist only for "
                "the rows of a linear model. Call nonlinear with groups=None."
            )
        if self._func is None:
            raise JackknifeError(
                "The function could not be saved with this result, as a lambda cannot. "
                "Call nonlinear again, or define the function in a module."
            )
        self._analysis.check_unchanged()
        function = self._function()
        call = partial(function, where=lambda i: "in the outer jackknife")
        options = (method, trim, iterate, weights, norm, max_iter)
        return fit_robust(
            self._analysis,
            None,
            *options,
            function=call,
            labels=function.labels,
            gradient=self._gradient,
        )

    def _tables(self, alpha: float) -> list[Table]:
        names, tables = self._labels.names, []
        if len(self._deleted) <= _LISTED_UNITS and len(names) <= 3 and self._index is not None:
            columns = {
                f"{'P' if kind == 'balanced' else 'Q'}{f' {name}' * (len(names) > 1)}": column(own)
                for kind, offsets in self._offsets.items()
                for name, own in zip(names, (self._params + offsets).T, strict=True)
            }
            if self._leverage is not None:
                columns = {"w": column(self._leverage, 4)} | columns
            tables.append(Table.of(f"Pseudo-values by {self._noun}", self._index, columns))
        rows = {"plain, delta method": (self._params, self._delta)}
        rows |= {f"{name} jackknife": pair for name, pair in self._comparison.items()}
        stubs = [f"{f'{name}: ' * (len(names) > 1)}{row}" for name in names for row in rows]
        estimates, errors = np.transpose(list(rows.values()), (1, 2, 0)).reshape(2, -1)
        return [
            *tables,
            Table.of("Estimates compared", stubs, {"estimate": estimates, "std err": errors}),
        ]

    def _saved_attributes(self) -> dict[str, Any]:
        return super()._saved_attributes() | (
            {} if survives_pickling(self._func) else {"_func": None}
        )
