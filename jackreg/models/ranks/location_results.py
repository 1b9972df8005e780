"""Rank estimates of location and shift."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from jackreg.aliases import Matrix
from jackreg.core.ranks.hodges_lehmann import WilcoxonTest, wilcoxon_test
from jackreg.errors import JackknifeError, check_choice, check_fraction, warn
from jackreg.loader import saved_as
from jackreg.models.ranks.location_fit import (
    ExactInterval,
    LocationOutcome,
    describe_test,
    exact_interval,
)
from jackreg.progress import watch_members
from jackreg.report.coefficients import Additions
from jackreg.report.tables import Table
from jackreg.results.estimate import JackknifeEstimate
from jackreg.results.nonlinear import FixedDeletions
from jackreg.results.nonlinear_jackknife import Jackknifed


@watch_members
@saved_as("RankEstimate")
class RankEstimate(JackknifeEstimate, FixedDeletions):
    """A rank estimate of one sample's centre, or of the shift ``x - y`` between two samples.

    `jackreg.hodges_lehmann` and `jackreg.r_estimate` return it. `params`, `bse` and the like are
    floats, and the standard error comes from deleting each observation in turn.

    `params_deleted` holds the deletions from x and then those from y, in the order given. The
    jackknife variances of two samples are added, and tests use Welch's degrees of freedom.
    """

    def __init__(self, outcome: LocationOutcome) -> None:
        self._samples = outcome.samples
        super().__init__(outcome)

    def _exact(self, alpha: float) -> ExactInterval:
        if self._samples is None:
            raise JackknifeError("method='exact' belongs to Wilcoxon scores. Use hodges_lehmann.")
        if np.isnan(self._params[0]):
            return ExactInterval(np.full((1, 2), np.nan), True)
        return exact_interval(self._samples, check_fraction("alpha", alpha))

    @cached_property
    def _test(self) -> WilcoxonTest | None:
        """Wilcoxon's test, unless the scores are others or a missing value has propagated."""
        if self._samples is None or np.isnan(self._params[0]):
            return None
        return wilcoxon_test(self._samples)

    @property
    def pvalue_exact(self) -> np.float64:
        """The two-sided p-value of Wilcoxon's test that the centre, or the shift, is zero.

        The test is the signed-rank test for one sample, and the rank-sum test for two. Scores other
        than Wilcoxon's are an error.

        Notes
        -----
        It is exact for untied data up to n = 1,000, or for two sizes ``m <= n`` up to
        ``m^2 n = 10^7``. Otherwise it is the normal approximation, corrected for ties and for
        continuity, with the zeros of a single sample dropped. `summary` says which.

        Examples
        --------
        >>> print(jackreg.hodges_lehmann([1.0, 2.0, 4.0, 8.0, 16.0, 32.0]).pvalue_exact)
        0.03125
        """
        if self._samples is None:
            raise JackknifeError(
                "pvalue_exact belongs to Wilcoxon scores. Use pvalues, which is the jackknife's, "
                "or hodges_lehmann."
            )
        return np.float64(np.nan if self._test is None else self._test.pvalue)

    def conf_int(self, alpha: float = 0.05, *, method: str = "jackknife") -> Matrix:
        """Give a confidence interval for the centre or the shift.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level, so that 0.05 gives 95% intervals.
        method : {"jackknife", "exact"}, default "jackknife"
            "jackknife" is `params` plus and minus a t quantile times `bse`. "exact" holds the
            values that Wilcoxon's test does not reject, as in R's ``wilcox.test``. It needs
            Wilcoxon scores, and with ties it is conservative.

        Returns
        -------
        ndarray
            The lower and the upper limit.

        Warns
        -----
        JackknifeWarning
            If there are too few observations for an exact interval at this level, or ties shrink it
            to a point.

        Examples
        --------
        >>> res = jackreg.hodges_lehmann([1.0, 2.0, 4.0, 8.0, 16.0, 32.0])
        >>> print(res.conf_int(method="exact").tolist())
        [1.0, 32.0]
        """
        check_choice("method", method, ("jackknife", "exact"))
        if method == "jackknife":
            return super().conf_int(alpha)
        limits, reached = self._exact(alpha)
        if not reached:
            warn(
                f"There are too few observations for an exact {1 - alpha:.1%} interval. The widest "
                "one, which is given, has a lower level. Use a larger alpha."
            )
        elif limits[0, 0] == limits[0, 1]:
            warn(
                "Heavy ties shrink the exact interval to a point. That holds for the values as "
                "recorded, and not for a quantity that they round. For that, compare means, with "
                "jackknife_statistic or ols."
            )
        return self._labels.limits(limits)

    def _jackknifed(self) -> Jackknifed:
        if (df := self._distribution.strata_df) is None:
            return Jackknifed.plain(self, self._noun)
        return Jackknifed.plain(self, self._noun, strata=np.repeat([0, 1], df.astype(int) + 1))

    def _tidy(self, alpha: float) -> dict[str, Any]:
        columns = super()._tidy(alpha)
        if self._samples is None:
            return columns
        limits, reached = self._exact(alpha)
        low, high = limits[0] if reached else (np.nan, np.nan)
        exact = {"p_value_exact": self.pvalue_exact, "conf_low_exact": low, "conf_high_exact": high}
        return columns | exact

    def _additions(self, alpha: float) -> Additions:
        if self._samples is None:
            return super()._additions(alpha)
        exact, reached = self._exact(alpha)
        lower, upper = np.vstack([self._limits(alpha), exact]).T
        stubs = ["jackknife", "distribution-free" + ("" if reached else " (below its level)")]
        pvalues = [f"{p:.4f}" for p in (self._pvalues()[0], self.pvalue_exact)]
        table = Table.of(
            f"{100 * (1 - alpha):g}% intervals, and tests of zero",
            stubs,
            {"lower": lower, "upper": upper, "p-value": pvalues},
        )
        notes = [] if self._test is None else [describe_test(self._test, len(self._samples))]
        return Additions([table], notes)
