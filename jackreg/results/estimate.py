"""The one result shape of every estimator that is not a statsmodels model."""

import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from jackreg.aliases import Coefficients, Hypotheses, Matrix, Vector
from jackreg.analysis.estimators.any_statistic import StatisticOutcome
from jackreg.analysis.outcome import Outcome
from jackreg.analysis.saved import Saved
from jackreg.core.arrays import Array
from jackreg.core.distribution import intervals, p_values, t_values
from jackreg.errors import check_fraction, warn
from jackreg.report.coefficients import Additions, Estimates, estimate_summary
from jackreg.report.tables import Summary, Table, facts
from jackreg.results.plotted import DeletionPlot
from jackreg.statsmodels_adapter import contrasts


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

    def __init__(self, outcome: StatisticOutcome) -> None:
        self.exact, self.mc_error = outcome.exact, outcome.mc_error
        super().__init__(outcome)
