"""Rank estimates of location and shift."""

from typing import Any

import numpy as np
import pandas as pd

from jackreg.core.arrays import Array, squares
from jackreg.core.distribution import Distribution
from jackreg.core.ranks import hodges_lehmann, r_estimates, ties
from jackreg.errors import JackknifeError, check_choice, check_fraction, warn
from jackreg.inputs.labels import Labels
from jackreg.inputs.scores import Scores
from jackreg.report.tables import Table
from jackreg.results.estimate import JackknifeEstimate, mark_degenerate

#: Ties do no harm while no leave-one-out value is shared by this share of the points.
_HARMLESS_SHARE = 0.02
#: With ties, the jackknife's interval is trusted between these multiples of the rank test's.
#: A 95% interval that is cut to the first still covers about 85% of the time.
_SHORTEST, _LONGEST = 0.75, 1.75


class RankEstimate(JackknifeEstimate):
    """An R-estimate of one sample's centre, or of the shift x - y, with its jackknife.

    `params_deleted` holds x's deletions and then y's, in the order given. Two samples add their
    own jackknife variances, and use Welch's degrees of freedom.
    """

    def __init__(
        self,
        value: float,
        deleted: Array,
        samples: list[Array],
        index: pd.Index | None,
        scores: Scores,
    ) -> None:
        """`samples` are sorted, and `deleted` is in the user's order."""
        sizes = np.array([len(sample) for sample in samples])
        self._samples = samples if scores.name == "wilcoxon" else None
        level = max(abs(value), *(abs(sample[len(sample) // 2]) for sample in samples))
        # Evenly spaced order statistics are enough for a tolerance.
        scale = max(ties.spread(sample[:: len(sample) // 1000 + 1]) for sample in samples)
        rounding = ties.rounding_error(level, scale)
        errors, offsets, bias = [], [], np.zeros(1)
        for own in np.split(deleted[:, None] - value, sizes[:-1]):
            n, shifts = len(own), mark_degenerate(own, rounding)
            errors.append(np.sqrt((n - 1) / n * squares((shifts - shifts.mean()).T)))
            offsets.append((1 - n) * own)
            bias = bias + (n - 1) * own.mean()
        distribution = Distribution.from_root(np.array(errors), float(sizes.min() - 1))
        if len(samples) == 2:
            distribution = distribution.stratified(np.arange(2), sizes - 1.0)
        labels = Labels(["location" if len(samples) == 1 else "shift"], index is not None, True)
        heading = [
            ("No. Observations", " and ".join(f"{n:,}" for n in sizes)),
            ("Scores", scores.name),
        ]
        df = distribution.reference().df[0]
        notes = [
            f"The standard error is the ordinary jackknife's. Tests and intervals use t({df:,.6g})."
        ]
        title = "Hodges-Lehmann Estimate" if scores.name == "wilcoxon" else "R-estimate"
        super().__init__(np.array([value]), distribution, labels, title, heading, notes)
        self._keep(deleted[:, None], index, np.vstack(offsets), bias)
        self._check_degenerate("ties leave the estimate the same after every deletion")
        if distribution.errors()[0] > 0 and (
            harm := self._harm_of_ties(samples, scores, level, scale)
        ):
            self._caution(
                f"Heavy ties {harm}, so the jackknife standard error is unreliable. Use "
                "hodges_lehmann's conf_int(method='exact'), which stays valid."
            )

    def _harm_of_ties(
        self, samples: list[Array], scores: Scores, level: float, scale: float
    ) -> str | None:
        """What ties among the pair sums, as in rounded data, have done to the jackknife."""
        deleted, least = self._deleted[:, 0], min(map(len, samples))
        rounding = ties.rounding_error(level, scale)
        commonest = 1 + ties.tied_with_earlier(np.sort(deleted), rounding).max()
        if commonest < _HARMLESS_SHARE * least:
            return None
        x, y = samples[0], samples[1] if len(samples) == 2 else None
        sums, factor = hodges_lehmann.pair_sums(x, y)
        low, high = deleted.min() / factor, deleted.max() / factor
        if not ties.has_tied_sums(sums, low, high, level, scale):
            return None
        # Untied data give about half as many distinct deletions as points.
        distinct = ties.count_distinct(deleted, rounding)
        if least >= 8 and distinct <= max(2, min(20, least // 5)):
            return f"leave only {distinct} distinct leave-one-out values"
        if self._samples is None:
            reference = np.ptp(r_estimates.inverted_test(x, y, scores, 0.05))
        else:
            reference = np.ptp(self._exact(0.05)[0])
        length = np.ptp(self._limits(0.05))
        # In a tiny sample the rank test cannot reach 95%, and its interval is the shorter one.
        too_long = least >= 8 and length > _LONGEST * reference + rounding
        if too_long or length < _SHORTEST * reference - rounding:
            return (
                f"make the 95% interval {length:.3g} long, where inverting the rank test gives "
                f"{reference:.3g}"
            )
        return None

    def _exact(self, alpha: float) -> tuple[Array, bool]:
        """The limits, and whether the sample can reach the level."""
        if self._samples is None:
            raise JackknifeError("method='exact' belongs to Wilcoxon scores. Use hodges_lehmann.")
        if np.isnan(self._params[0]):
            return np.full((1, 2), np.nan), True
        x, y = (*self._samples, None)[:2]
        assert x is not None
        sums, factor = hodges_lehmann.pair_sums(x, y)
        k = hodges_lehmann.tail_count(
            [len(s) for s in self._samples], check_fraction("alpha", alpha)
        )
        ranks = max(k, 1) - 1, sums.size - max(k, 1)
        return factor * np.array([[sums.order_statistic(rank) for rank in ranks]]), k > 0

    def conf_int(self, alpha: float = 0.05, *, method: str = "jackknife") -> Any:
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

    def _tables(self, alpha: float) -> list[Table]:
        if self._samples is None:
            return super()._tables(alpha)
        exact, reached = self._exact(alpha)
        lower, upper = np.vstack([self._limits(alpha), exact]).T
        stubs = ["jackknife", "distribution-free" + " (below its level)" * (not reached)]
        return [
            Table.of(f"{100 * (1 - alpha):g}% intervals", stubs, {"lower": lower, "upper": upper})
        ]
