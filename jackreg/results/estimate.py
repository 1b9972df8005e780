"""The one result shape of every estimator that is not a statsmodels model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jackreg.analysis.inference import degenerate_caution
from jackreg.analysis.saved import Saved
from jackreg.core.arrays import Array
from jackreg.core.distribution import Distribution, intervals, p_values, t_values
from jackreg.errors import check_fraction, warn
from jackreg.inputs.labels import Labels
from jackreg.report.tables import Summary, Table, facts
from jackreg.report.threads import one_at_a_time
from jackreg.statsmodels_adapter import contrasts


def coefficient_table(
    names: Sequence[Any],
    params: Array,
    errors: Array,
    pvalues: Array,
    limits: Array,
    alpha: float,
    df: Array | None = None,
) -> Table:
    columns = {
        "coef": params,
        "std err": errors,
        "t": [f"{t:.3f}" for t in t_values(params, errors)],
        "P>|t|": [f"{p:.3f}" for p in pvalues],
        f"[{alpha / 2:g}": limits[:, 0],
        f"{1 - alpha / 2:g}]": limits[:, 1],
    }
    if df is not None:
        columns["df"] = [f"{each:.1f}" for each in df]
    return Table.of("", names, columns)


class Estimate(Saved):
    """Parameters with their covariance, tests and intervals.

    pandas input gives labelled output. For a scalar statistic the members are floats.
    """

    def __init__(
        self,
        params: Array,
        distribution: Distribution,
        labels: Labels,
        title: str,
        heading: Sequence[tuple[str, Any]] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self._params, self._distribution, self._labels, self._title = (
            params,
            distribution,
            labels,
            title,
        )
        self._heading = [(name, str(value)) for name, value in heading]
        self._notes = list(notes)

    def _caution(self, message: str) -> None:
        """Warn now, and again in the summary."""
        warn(message)
        self._notes.append(message)

    def _check_degenerate(self, reason: str) -> None:
        if (zero := self._distribution.errors() == 0).any():
            self._caution(degenerate_caution(self._labels.naming(zero), reason))

    @property
    def params(self) -> Any:
        """The estimate."""
        return self._labels.vector(self._params)

    @property
    def bse(self) -> Any:
        """Its standard error."""
        return self._labels.vector(self._distribution.errors())

    @property
    def df(self) -> Any:
        """The degrees of freedom of each parameter's t distribution."""
        return self._labels.vector(self._distribution.reference().df)

    @property
    def tvalues(self) -> Any:
        """params / bse."""
        return self._labels.vector(t_values(self._params, self._distribution.errors()))

    @property
    def pvalues(self) -> Any:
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

    def cov_params(self) -> Any:
        """The covariance of `params`."""
        return self._labels.square(self._distribution.cov())

    def conf_int(self, alpha: float = 0.05) -> Any:
        """The lower and upper limits of t intervals centred on `params`."""
        return self._labels.limits(self._limits(alpha))

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses one by one. They are written as in statsmodels."""
        return contrasts.t_test(
            self._distribution, self._params, self._labels.names, r_matrix, True
        )

    def f_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses jointly. They are written as in statsmodels."""
        return contrasts.wald_test(self._distribution, self._params, self._labels.names, r_matrix)

    def _tables(self, alpha: float) -> list[Table]:
        """What a subclass adds below the coefficients."""
        return []

    def _remarks(self) -> list[str]:
        return self._notes

    @one_at_a_time
    def summary(self, alpha: float = 0.05) -> Summary:
        """Tables and notes, for text, HTML, LaTeX and CSV."""
        varying = self._distribution.adjustment is not None or self._distribution.strata is not None
        main = coefficient_table(
            self._labels.names,
            self._params,
            self._distribution.errors(),
            self._pvalues(),
            self._limits(alpha),
            alpha,
            self._distribution.reference().df if varying else None,
        )
        return Summary(
            [facts(self._title, self._heading), main], self._tables(alpha), self._remarks()
        )

    def __repr__(self) -> str:
        table = pd.DataFrame(
            {"params": self._params, "bse": self._distribution.errors()}, self._labels.names
        )
        return f"<{self._title}>\n{table}"


class JackknifeEstimate(Estimate):
    """An estimate that keeps its deletions."""

    _deleted: Array
    _index: pd.Index | None
    _pseudovalues: Array
    _bias: Array

    def _keep(self, deleted: Array, index: pd.Index | None, offsets: Array, bias: Array) -> None:
        self._deleted, self._index, self._bias = deleted, index, bias
        self._pseudovalues = self._params + offsets

    @property
    def params_deleted(self) -> Any:
        """Units x parameters: the estimate without each unit."""
        return self._labels.table(self._deleted.copy(), self._index)

    def pseudovalues(self) -> Any:
        """Units x parameters: the pseudo-values."""
        return self._labels.table(self._pseudovalues.copy(), self._index)

    @property
    def bias(self) -> Any:
        """The jackknife's estimate of the bias: params - params_jackknife."""
        return self._labels.vector(self._bias)

    @property
    def params_jackknife(self) -> Any:
        """The estimate corrected for bias."""
        return self._labels.vector(self._params - self._bias)

    def _tables(self, alpha: float) -> list[Table]:
        columns = {
            "estimate": self._params,
            "bias": self._bias,
            "jackknifed": self._params - self._bias,
        }
        return [Table.of("Bias correction", self._labels.names, columns)]


class StatisticEstimate(JackknifeEstimate):
    """The jackknife of any statistic. For d > 1, its tables have a row for each subset.

    Attributes
    ----------
    exact : bool
        Whether all subsets were used.
    mc_error : float
        The largest relative Monte Carlo error of a standard error; 0 if `exact`.
    """

    exact: bool
    mc_error: float


def mark_degenerate(shifts: Array, rounding: Array | float) -> Array:
    """Set to zero each column of shifts that differ by rounding error alone."""
    return np.where(np.ptp(shifts, axis=0) <= rounding, 0.0, shifts)
