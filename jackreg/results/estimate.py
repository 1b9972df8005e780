"""The one result shape of every estimator that is not a statsmodels model."""

from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.robust.norms import RobustNorm
from statsmodels.stats.contrast import ContrastResults

from jackreg.aliases import Coefficients, Hypotheses, Matrix, Vector
from jackreg.analysis.derived.robust_fit import RobustOptions
from jackreg.analysis.estimators.any_statistic import HeldStatistic, StatisticOutcome, Workers
from jackreg.analysis.estimators.statistic_robust import statistic_robust_fit
from jackreg.analysis.outcome import Outcome
from jackreg.analysis.saved import Saved
from jackreg.core.arrays import Array
from jackreg.core.distribution import intervals, p_values, t_values
from jackreg.errors import JackknifeError, check_fraction, warn
from jackreg.report.coefficients import Additions, Estimates, estimate_summary
from jackreg.report.tables import Summary, Table, facts
from jackreg.results.plotted import DeletionPlot
from jackreg.statsmodels_adapter import contrasts

if TYPE_CHECKING:
    from jackreg.results.robust import RobustEstimate


class Estimate(Saved):
    """Parameters with their covariance, tests and intervals.

    pandas input gives labelled output. For a scalar statistic the members are floats.
    """

    def __init__(self, outcome: Outcome) -> None:
        self._params, self._distribution = outcome.params, outcome.distribution
        self._labels, self._title, self._heading = outcome.labels, outcome.title, outcome.heading
        self._notes = outcome.notes + outcome.cautions
        for caution in outcome.cautions:
            warn(caution)

    @property
    def params(self) -> Vector:
        """The estimate."""
        return self._labels.vector(self._params)

    @property
    def bse(self) -> Vector:
        """Its standard error."""
        return self._labels.vector(self._distribution.errors())

    @property
    def df(self) -> Vector:
        """The degrees of freedom of each parameter's t distribution."""
        return self._labels.vector(self._distribution.reference().df)

    @property
    def tvalues(self) -> Vector:
        """params / bse."""
        return self._labels.vector(t_values(self._params, self._distribution.errors()))

    @property
    def pvalues(self) -> Vector:
        """Two-sided p-values of the hypothesis that a parameter is zero."""
        return self._labels.vector(self._pvalues())

    def _pvalues(self) -> Array:
        return p_values(
            t_values(self._params, self._distribution.errors()), *self._distribution.reference()
        )

    def _limits(self, alpha: float) -> Array:
        check_fraction("alpha", alpha)
        return intervals(
            self._params, self._distribution.errors(), *self._distribution.reference(), alpha
        )

    def cov_params(self) -> Matrix:
        """The covariance of `params`."""
        return self._labels.square(self._distribution.cov())

    def conf_int(self, alpha: float = 0.05) -> Matrix:
        """The lower and upper limits of t intervals centred on `params`."""
        return self._labels.limits(self._limits(alpha))

    def t_test(self, r_matrix: Hypotheses) -> ContrastResults:
        """Test linear hypotheses one by one. They are written as in statsmodels."""
        return contrasts.t_test(
            self._distribution, self._params, self._labels.names, r_matrix, True
        )

    def f_test(self, r_matrix: Hypotheses) -> ContrastResults:
        """Test linear hypotheses jointly. They are written as in statsmodels."""
        return contrasts.wald_test(self._distribution, self._params, self._labels.names, r_matrix)

    def _additions(self, alpha: float) -> Additions:
        """What a subclass adds below the coefficients."""
        return Additions([], [])

    def summary(self, alpha: float = 0.05, *, coefs: Coefficients | None = None) -> Summary:
        """Tables and notes, for text, HTML and LaTeX."""
        estimates = Estimates.of(self._labels.names, self._params, self._distribution, alpha)
        heading = facts(self._title, self._heading)
        return estimate_summary(heading, estimates, self._notes, self._additions(alpha), coefs)

    def __repr__(self) -> str:
        table = pd.DataFrame(
            {"params": self._params, "bse": self._distribution.errors()}, self._labels.names
        )
        return f"<{self._title}>\n{table}"


class JackknifeEstimate(Estimate, DeletionPlot):
    """An estimate that keeps its deletions."""

    def __init__(self, outcome: Outcome) -> None:
        assert outcome.deleted is not None
        self._deleted, self._index, self._pseudovalues, self._bias = outcome.deleted
        super().__init__(outcome)

    @property
    def params_deleted(self) -> Matrix:
        """Units x parameters: the estimate without each unit."""
        return self._labels.table(self._deleted.copy(), self._index)

    def pseudovalues(self) -> Matrix:
        """Units x parameters: the pseudo-values."""
        return self._labels.table(self._pseudovalues.copy(), self._index)

    @property
    def bias(self) -> Vector:
        """The jackknife's estimate of the bias: params - params_jackknife."""
        return self._labels.vector(self._bias)

    @property
    def params_jackknife(self) -> Vector:
        """The estimate corrected for bias."""
        return self._labels.vector(self._params - self._bias)

    def _additions(self, alpha: float) -> Additions:
        columns = {
            "estimate": self._params,
            "bias": self._bias,
            "jackknifed": self._params - self._bias,
        }
        return Additions([Table.of("Bias correction", self._labels.names, columns)], [])


class StatisticEstimate(JackknifeEstimate):
    """The jackknife of any statistic. For d > 1, its tables have a row for each subset.

    Attributes
    ----------
    exact : bool
        Whether all subsets were used.
    mc_error : float
        The largest relative Monte Carlo error of a standard error; 0 if `exact`.
    """

    # Results of format 1 have neither.
    _d: int | None = None
    _held: HeldStatistic | bytes | None = None

    def __init__(self, outcome: StatisticOutcome) -> None:
        self.exact, self.mc_error = outcome.exact, outcome.mc_error
        self._d, self._held = outcome.d, outcome.held
        super().__init__(outcome)

    def fit_robust(
        self,
        method: str = "trimmed",
        *,
        trim: float = 0.1,
        iterate: bool = False,
        weights: ArrayLike | None = None,
        norm: RobustNorm | None = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> "RobustEstimate":
        """A robust mean of the statistic's pseudo-values (Hinkley, section 4).

        Its `bse` jackknifes the whole procedure, which calls the statistic n (n + 1) / 2 times
        for n units. Above 400 units, 50 groups of them are deleted, in 50 n calls. The result
        uses its own copy of the data, so later changes to yours do not reach it.

        Parameters
        ----------
        method : {"trimmed", "l-estimate", "m-estimate"}
            The mean without floor(trim n) values at each end, a weighted mean of the sorted
            values, or an M-estimate with the median absolute deviation as its scale.
        trim : float
            For "trimmed": the share at each end, at least 0 and below 0.5.
        iterate : bool
            Must be False, since only a regression has residuals to recompute.
        weights : array_like, optional
            For "l-estimate": n symmetric weights on the sorted values, which sum to 1.
        norm : statsmodels.robust.norms.RobustNorm, optional
            For "m-estimate"; Huber's by default.
        n_jobs : int
            Workers for joblib; -1 for all cores.
        progress : bool, optional
            Whether to show a bar. By default it appears on long runs.

        Returns
        -------
        RobustEstimate
            An estimate that also has `trimmed`, `pseudovalues()` and `bse_winsorized`.

        Examples
        --------
        >>> res = jackreg.jackknife_statistic([1.0, 2.0, 3.0, 4.0, 90.0], np.mean)
        >>> print(res.params, res.fit_robust(trim=0.2).params)
        20.0 3.0
        """
        # That module imports this one, and saved results fix the module of each class.
        from jackreg.results.robust import RobustEstimate

        options = RobustOptions(method, trim, iterate, weights, norm, max_iter=1)
        workers, notes = Workers(n_jobs, progress), self._notes[1:]
        return RobustEstimate(
            statistic_robust_fit(self._recomputable(), self._labels, options, workers, notes)
        )

    def _recomputable(self) -> HeldStatistic:
        if self._d is None:
            raise JackknifeError(
                "fit_robust needs the data and the statistic, and this result was saved by an "
                "earlier jackreg, which kept neither. Call jackknife_statistic again."
            )
        if self._d > 1:
            raise JackknifeError(
                f"fit_robust needs one pseudo-value for each unit, and d={self._d} gives one for "
                "each subset. Call jackknife_statistic with d=1."
            )
        if self._held is None:
            raise JackknifeError(
                "fit_robust needs the pseudo-value of every unit, and n_resamples drew only some. "
                "Call jackknife_statistic without n_resamples, and with groups= if n is large."
            )
        return HeldStatistic.unpacked(self._held) if isinstance(self._held, bytes) else self._held

    def _saved_attributes(self) -> dict[str, Any]:
        attributes = super()._saved_attributes()
        if isinstance(self._held, HeldStatistic):
            attributes["_held"] = self._held.packed()
        return attributes
