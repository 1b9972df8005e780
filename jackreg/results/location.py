"""Rank estimates of location and shift."""

import numpy as np

from jackreg.aliases import Matrix
from jackreg.analysis.estimators.location_fit import ExactInterval, LocationOutcome, exact_interval
from jackreg.errors import JackknifeError, check_choice, check_fraction, warn
from jackreg.report.coefficients import Additions
from jackreg.report.tables import Table
from jackreg.results.estimate import JackknifeEstimate


class RankEstimate(JackknifeEstimate):
    """An R-estimate of one sample's centre, or of the shift x - y, with its jackknife.

    `params_deleted` holds x's deletions and then y's, in the order given. Two samples add their
    own jackknife variances, and use Welch's degrees of freedom.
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

    def conf_int(self, alpha: float = 0.05, *, method: str = "jackknife") -> Matrix:
        """The jackknife's t interval, or with ``method="exact"`` the distribution-free one.

        The exact interval inverts Wilcoxon's test, as R's ``wilcox.test`` does. With ties it is
        conservative.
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

    def _additions(self, alpha: float) -> Additions:
        if self._samples is None:
            return super()._additions(alpha)
        exact, reached = self._exact(alpha)
        lower, upper = np.vstack([self._limits(alpha), exact]).T
        stubs = ["jackknife", "distribution-free" + ("" if reached else " (below its level)")]
        return Additions(
            [
                Table.of(
                    f"{100 * (1 - alpha):g}% intervals", stubs, {"lower": lower, "upper": upper}
                )
            ],
            [],
        )
