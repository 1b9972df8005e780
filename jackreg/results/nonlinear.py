"""Jackknife estimates of functions of the coefficients (Hinkley, section 3; Shao, 1986)."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.robust.norms import RobustNorm

from jackreg.aliases import Matrix, Vector
from jackreg.analysis.derived.function_jackknife import (
    FunctionOutcome,
    estimable_params,
    jackknife_function,
)
from jackreg.analysis.derived.robust_fit import OfFunction, RobustOptions, robust_fit
from jackreg.analysis.derived.user_function import Function
from jackreg.analysis.held_model import ModelAnalysis
from jackreg.core.deletions import third_moment
from jackreg.errors import JackknifeError, check_choice
from jackreg.inputs.formula.namespace import survives_pickling
from jackreg.inputs.options import BALANCED, DELETE_D, Method
from jackreg.report.coefficients import Additions
from jackreg.report.tables import Table, column
from jackreg.results.estimate import JackknifeEstimate
from jackreg.results.robust import RobustEstimate
from jackreg.statsmodels_adapter.versions import copy_model

#: The summary lists the pseudo-values of up to this many units and values.
_LISTED_UNITS, _LISTED_VALUES = 30, 3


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

    #: A function of JEWLS or of rank regression holds no least-squares fit.
    _analysis: ModelAnalysis | None = None
    _func: Callable[[Any], Any] | None = None

    def __init__(
        self, analysis: ModelAnalysis, method: Method, func: Callable[[Any], Any], vectorized: bool
    ) -> None:
        self._analysis = analysis.copy_for(copy_model(analysis.model))
        self._func, self._vectorized = func, vectorized
        outcome = jackknife_function(analysis, method, self._function(self._analysis))
        self._hold(outcome, method.cov_type, method.noun)

    @classmethod
    def _of_outcome(cls, outcome: FunctionOutcome, noun: str) -> Self:
        """For an estimator that fixes its own deletions, of units that are called `noun`."""
        self = cls.__new__(cls)
        self._hold(outcome, BALANCED, noun)
        return self

    def _hold(self, outcome: FunctionOutcome, cov_type: str, noun: str) -> None:
        self.cov_type, self._noun = cov_type, noun
        self.exact, self.mc_error = outcome.exact, np.float64(outcome.mc_error)
        self._gradient, self._delta = outcome.gradient, outcome.delta_errors
        self._offsets, self._comparison = outcome.offsets, outcome.comparison
        self._leverage, self._third = outcome.leverage, outcome.printed_third_moment
        super().__init__(outcome)

    def _function(self, analysis: ModelAnalysis) -> Function:
        return Function(self._func, self._vectorized, analysis.labels, estimable_params(analysis))

    @property
    def bse_delta(self) -> Vector:
        """The delta-method standard error, from the model's usual covariance.

        For JEWLS that is the covariance of EWLS. Rank regression has only the jackknife's.
        """
        return self._labels.vector(self._delta)

    @property
    def third_moment(self) -> Vector:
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
    def third_moment_printed(self) -> Vector:
        """Shao's k sum W_s (theta_s - theta)^3, which can have the wrong sign."""
        if self._analysis is None:
            raise JackknifeError(
                f"third_moment_printed needs cov_type={DELETE_D!r}, which JEWLS and rank "
                "regression do not have. Fit the model with jackreg.ols."
            )
        if self._third is None:
            raise JackknifeError(
                f"third_moment_printed needs cov_type={DELETE_D!r}, not {self.cov_type!r}."
            )
        return self._labels.vector(self._third)

    def pseudovalues(self, kind: str | None = None) -> Matrix:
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
        weights: ArrayLike | None = None,
        norm: RobustNorm | None = None,
        max_iter: int = 500,
    ) -> RobustEstimate:
        """A robust mean of the function's weighted pseudo-values.

        Parameters
        ----------
        method : {"trimmed", "trimmed-rows", "l-estimate", "m-estimate"}
            "trimmed" drops floor(trim n) values from each end, and "trimmed-rows" the
            floor(trim n) whole rows of largest c.
        trim : float
            At least 0 and below 0.5.
        iterate : bool
            Iterate the coefficients, and take the pseudo-values about their robust value.
        weights : array_like, optional
            For "l-estimate": symmetric weights on the order statistics, which sum to 1.
        norm : statsmodels.robust.norms.RobustNorm, optional
            For "m-estimate"; Huber's by default.
        max_iter : int
            The most steps that `iterate` takes.

        Returns
        -------
        RobustEstimate
            An estimate whose `bse` jackknifes the whole procedure.

        Examples
        --------
        >>> res = jackreg.ols("y ~ x", jackreg.datasets.miller()).fit()
        >>> print(res.nonlinear(lambda b: b["Intercept"] / b["x"]).fit_robust().params.round(3))
        1.298
        """
        if self._analysis is None:
            raise JackknifeError(
                "fit_robust of a function needs the weighted pseudo-values of least squares, "
                "which JEWLS and rank regression do not have. Fit the model with jackreg.ols."
            )
        if "weighted" not in self._offsets:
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
        function = self._function(self._analysis)
        call = partial(function, where=lambda i: "in the outer jackknife")
        options = RobustOptions(method, trim, iterate, weights, norm, max_iter)
        of = OfFunction(call, function.labels, self._gradient)
        return RobustEstimate(robust_fit(self._analysis, None, options, of))

    def _additions(self, alpha: float) -> Additions:
        names, tables, letters = self._labels.names, [], {"balanced": "P", "weighted": "Q"}
        if (
            len(self._deleted) <= _LISTED_UNITS
            and len(names) <= _LISTED_VALUES
            and self._index is not None
        ):
            columns = {
                f"{letters[kind]} {name}" if len(names) > 1 else letters[kind]: column(own)
                for kind, offsets in self._offsets.items()
                for name, own in zip(names, (self._params + offsets).T, strict=True)
            }
            if self._leverage is not None:
                columns = {"w": column(self._leverage, 4)} | columns
            tables.append(Table.of(f"Pseudo-values by {self._noun}", self._index, columns))
        rows = {"plain, delta method": (self._params, self._delta)}
        rows |= {f"{name} jackknife": pair for name, pair in self._comparison.items()}
        stubs = [f"{name}: {row}" if len(names) > 1 else row for name in names for row in rows]
        estimates, errors = np.transpose(list(rows.values()), (1, 2, 0)).reshape(2, -1)
        return Additions(
            [
                *tables,
                Table.of("Estimates compared", stubs, {"estimate": estimates, "std err": errors}),
            ],
            [],
        )

    def _saved_attributes(self) -> dict[str, Any]:
        return super()._saved_attributes() | (
            {} if survives_pickling(self._func) else {"_func": None}
        )
