"""The jackknife of a rank estimate of location or shift, and the exact interval beside it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jackreg.core.arrays import Array, squares
from jackreg.core.distribution import Distribution, intervals
from jackreg.core.ranks import hodges_lehmann, r_estimates, ties
from jackreg.core.ranks.hodges_lehmann import WilcoxonTest
from jackreg.errors import JackknifeError
from jackreg.inputs.labels import Labels, SampleFacts
from jackreg.models.ranks.inputs import Scores
from jackreg.results.outcome import DeletedValues, Outcome, degenerate_cautions, mark_degenerate

#: Ties do no harm while no leave-one-out value is shared by this share of the points.
_HARMLESS_SHARE = 0.02
#: With ties, the jackknife's interval is trusted between these multiples of the rank test's.
#: A 95% interval that is cut to the first still covers about 85% of the time.
_SHORTEST, _LONGEST = 0.75, 1.75
#: The level at which the two intervals are compared.
_ALPHA = 0.05
#: In a smaller sample the rank test cannot reach that level, and its interval is the shorter one.
_LEAST_FOR_LEVEL = 8
#: Distinct deletions are too few at one for this many points, within the two bounds that follow.
_POINTS_PER_VALUE, _FEW_VALUES = 5, (2, 20)
#: Evenly spaced order statistics, this many, are enough to set a tolerance.
_SPREAD_POINTS = 1000
#: Scores other than Wilcoxon's take a time that grows as n^2.
_MOST_POINTS = 100_000


@dataclass(kw_only=True)
class LocationOutcome(Outcome):
    """`samples` are sorted, and given only for Wilcoxon's scores, which have an exact interval."""

    samples: list[Array] | None


class ExactInterval(NamedTuple):
    limits: Array
    reaches_level: bool


def _x_and_y(samples: list[Array]) -> tuple[Array, Array | None]:
    return samples[0], samples[1] if len(samples) == 2 else None


def exact_interval(samples: list[Array], alpha: float) -> ExactInterval:
    """Invert Wilcoxon's test on sorted samples."""
    sums, factor = hodges_lehmann.pair_sums(*_x_and_y(samples))
    k = hodges_lehmann.tail_count([len(sample) for sample in samples], alpha)
    ranks = max(k, 1) - 1, sums.size - max(k, 1)
    return ExactInterval(factor * np.array([[sums.order_statistic(rank) for rank in ranks]]), k > 0)


def describe_test(test: WilcoxonTest, samples: int) -> str:
    """The summary's note on how the distribution-free p-value and interval were found."""
    name, target = ("signed-rank", "centre") if samples == 1 else ("rank-sum", "shift")
    opening = f"The distribution-free row is Wilcoxon's {name} test of a {target} of zero."
    if not test.tied:
        how = "are exact" if test.small else "use the normal approximation, as n is large"
        return f"{opening} Its p-value and its interval {how}."
    ties = "ties, or zeros, which are dropped" if samples == 1 else "ties"
    null = "exact distribution" if test.small else "normal approximation"
    return (
        f"{opening} The data have {ties}, so its p-value uses the normal approximation, corrected "
        f"for ties. Its interval uses the {null} for untied data, so the two can disagree."
    )


def _leave_one_out(ordered: list[Array], scores: Scores) -> tuple[float, Array]:
    total = sum(map(len, ordered))
    if any(np.isnan(sample[-1]) for sample in ordered):
        return np.nan, np.full(total, np.nan)
    if scores.name == "wilcoxon":
        return hodges_lehmann.leave_one_out(*_x_and_y(ordered))
    if total > _MOST_POINTS:
        raise JackknifeError(
            f"{total:,} observations are beyond the limit of {_MOST_POINTS:,} for these scores. "
            "Use hodges_lehmann, which takes millions."
        )
    value, deleted = r_estimates.leave_one_out(*_x_and_y(ordered), scores)
    if np.isinf(deleted).any():
        raise JackknifeError(
            f"The scores are constant on {total - 1} observations. Use more data or other scores."
        )
    return value, deleted


def location_fit(samples: list[Array], index: pd.Index | None, scores: Scores) -> LocationOutcome:
    """The estimate from one sample or two, with the deletions in the user's order."""
    orders, sizes = [np.argsort(sample) for sample in samples], np.array([*map(len, samples)])
    samples = [sample[order] for sample, order in zip(samples, orders, strict=True)]
    value, in_sorted_order = _leave_one_out(samples, scores)
    deleted = np.empty(sizes.sum())
    deleted[np.concatenate([orders[0], *(sizes[0] + order for order in orders[1:])])] = (
        in_sorted_order
    )

    level = max(abs(value), *(abs(sample[len(sample) // 2]) for sample in samples))
    scale = max(ties.spread(sample[:: len(sample) // _SPREAD_POINTS + 1]) for sample in samples)
    errors, offsets, bias = [], [], np.zeros(1)
    for own in np.split(deleted[:, None] - value, sizes[:-1]):
        n, shifts = len(own), mark_degenerate(own, ties.rounding_error(level, scale))
        errors.append(np.sqrt((n - 1) / n * squares((shifts - shifts.mean()).T)))
        offsets.append((1 - n) * own)
        bias = bias + (n - 1) * own.mean()
    distribution = Distribution.from_root(np.array(errors), float(sizes.min() - 1))
    if len(samples) == 2:
        distribution = distribution.stratified(np.arange(2), sizes - 1.0)

    labels = Labels(["location" if len(samples) == 1 else "shift"], index is not None, True)
    params, error, reference = np.array([value]), distribution.errors(), distribution.reference()
    cautions = degenerate_cautions(
        distribution, labels, "ties leave the estimate the same after every deletion"
    )
    length = float(np.ptp(intervals(params, error, *reference, _ALPHA)))
    if error[0] > 0 and (harm := _harm_of_ties(samples, deleted, scores, length, level, scale)):
        cautions.append(
            f"Heavy ties {harm}, so the jackknife standard error is unreliable. Use "
            "hodges_lehmann's conf_int(method='exact'), which stays valid."
        )
    wilcoxon = scores.name == "wilcoxon"
    return LocationOutcome(
        params=params,
        distribution=distribution,
        labels=labels,
        sample=SampleFacts(float(sizes.sum())),
        title="Hodges-Lehmann Estimate" if wilcoxon else "R-estimate",
        heading=[
            ("No. Observations", " and ".join(f"{n:,}" for n in sizes)),
            ("Scores", scores.name),
        ],
        description=(
            "The standard error is the ordinary jackknife's. Tests and intervals use "
            f"t({reference.df[0]:,.6g})."
        ),
        cautions=cautions,
        deleted=DeletedValues(deleted[:, None], index, value + np.vstack(offsets), bias),
        samples=samples if wilcoxon else None,
    )


def _harm_of_ties(
    samples: list[Array], deleted: Array, scores: Scores, length: float, level: float, scale: float
) -> str | None:
    """What ties among the pair sums have done to the jackknife, whose interval has `length`."""
    least, rounding = min(map(len, samples)), ties.rounding_error(level, scale)
    commonest = 1 + ties.tied_with_earlier(np.sort(deleted), rounding).max()
    if commonest < _HARMLESS_SHARE * least:
        return None
    sums, factor = hodges_lehmann.pair_sums(*_x_and_y(samples))
    if not ties.has_tied_sums(sums, deleted.min() / factor, deleted.max() / factor, level, scale):
        return None
    # Untied data give about half as many distinct deletions as points.
    distinct = ties.count_distinct(deleted, rounding)
    too_few = np.clip(least // _POINTS_PER_VALUE, *_FEW_VALUES)
    if least >= _LEAST_FOR_LEVEL and distinct <= too_few:
        return f"leave only {distinct} distinct leave-one-out values"
    if scores.name == "wilcoxon":
        reference = np.ptp(exact_interval(samples, _ALPHA).limits)
    else:
        reference = np.ptp(r_estimates.inverted_test(*_x_and_y(samples), scores, _ALPHA))
    too_long = least >= _LEAST_FOR_LEVEL and length > _LONGEST * reference + rounding
    if too_long or length < _SHORTEST * reference - rounding:
        return (
            f"make the 95% interval {length:.3g} long, where inverting the rank test gives "
            f"{reference:.3g}"
        )
    return None
