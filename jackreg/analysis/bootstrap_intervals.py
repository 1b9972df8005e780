"""The intervals that are read from a bootstrap's replicates, and what can go wrong with them."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jackreg.analysis.outcome import ROUNDING, mark_degenerate
from jackreg.core.arrays import Array
from jackreg.core.bootstrap import intervals
from jackreg.inputs.labels import Labels

_CAUTIONS = {
    "constant": "All resamples give the same value of {names}, so its {method} interval is a "
    "point, which says nothing of the sampling error. Check that the data vary.",
    "unestimated": "Up to {most:,.0f} of {count:,} resamples cannot estimate {names}. The {method} "
    "interval uses the others, and is NaN if there are none.",
    "unstudentized": "Up to {most:,.0f} of {count:,} resamples give no jackknife standard error "
    "for {names}, because they or their deletions lose rank. The studentized interval uses the "
    "others, and may be too short; it is NaN if there are none. Use cov_type='jk-adjusted' on the "
    "fit.",
    "few": "There are too few resamples for the {method} interval of {names} at this level: a "
    "limit rests on the most extreme ones, so the interval is likely too short. Use a larger "
    "alpha, or at least {most:,.0f} usable resamples.",
    "unreachable": "The {method} interval of {names} needs a quantile that no number of resamples "
    "reaches, so a limit is the most extreme one. Use a larger alpha.",
    "one-sided": "All replicates of {names} lie on one side of the estimate, so its BCa interval "
    "does not exist, and is NaN. The bootstrap does not suit this statistic; "
    "method='percentile' shows where the replicates lie.",
    "unaccelerated": "All deletions give the same value of {names}, so its BCa interval corrects "
    "for bias but not for skewness. Compare method='percentile'.",
    "no error": "The jackknife standard error of {names} is zero, so its studentized interval "
    "does not exist, and is NaN. Use method='percentile'.",
    "zero errors": "In up to {most:,.0f} of {count:,} resamples the jackknife standard error of "
    "{names} is zero. Their t counts as infinite unless they equal the estimate, so a studentized "
    "limit may be infinite. Use method='bca' or 'percentile'.",
}
#: A larger number of resamples is no remedy, since the refit loop refuses it.
_MOST_RESAMPLES = 10**6


class Limits(NamedTuple):
    """Parameters x 2, and what the user is to be told of them."""

    values: Array
    cautions: list[str]


class _Column(NamedTuple):
    """One parameter's limits, and its troubles: keys of `_CAUTIONS`, each with its figure."""

    limits: Array
    troubles: dict[str, float]


def _missing(trouble: str | None = None) -> _Column:
    return _Column(np.full(2, np.nan), {} if trouble is None else {trouble: 0})


def _read(values: Array, levels: Array) -> _Column:
    needed, troubles = intervals.resamples_to_reach(levels), {}
    if needed > len(values):
        troubles["few" if needed <= _MOST_RESAMPLES else "unreachable"] = needed
    return _Column(intervals.quantiles(values, levels), troubles)


def _bca(replicates: Array, estimate: float, shifts: Array, levels: Array) -> _Column:
    bias, acceleration = intervals.median_bias(replicates, estimate), intervals.acceleration(shifts)
    if np.isinf(bias):
        return _missing("one-sided")
    column = _read(replicates, intervals.bca_levels(levels, bias, np.nan_to_num(acceleration)))
    if np.isnan(acceleration):
        column.troubles["unaccelerated"] = 0
    return column


def _studentized(
    replicates: Array, estimate: float, shifts: Array, errors: Array, levels: Array
) -> _Column:
    error = intervals.jackknife_errors(shifts[:, None], np.ones(len(shifts)))[0]
    if error == 0:
        return _missing("no error")
    pivots = intervals.pivots(replicates, estimate, errors)
    quantiles, troubles = _read(pivots, levels)
    if zeros := int(np.count_nonzero(errors == 0)):
        troubles["zero errors"] = zeros
    return _Column(estimate - error * quantiles[::-1], troubles)


def bootstrap_limits(
    params: Array,
    replicates: Array,
    labels: Labels,
    alpha: float,
    shifts: Array | None = None,
    errors: Array | None = None,
) -> Limits:
    """Percentile limits; BCa given the deletions' `shifts`; studentized given `errors` too."""
    method = "percentile" if shifts is None else "BCa" if errors is None else "studentized"
    levels, limits = intervals.tail_levels(alpha), np.empty((len(params), 2))
    if shifts is not None:
        shifts = mark_degenerate(shifts, ROUNDING * np.abs(params))
    found: dict[str, dict[int, float]] = defaultdict(dict)
    for j, estimate in enumerate(params):
        usable = ~np.isnan(replicates[:, j])
        if errors is not None:
            usable &= ~np.isnan(errors[:, j])
        if lost := int(np.count_nonzero(~usable)):
            found["unestimated" if errors is None else "unstudentized"][j] = lost
        own = replicates[usable, j]
        if not len(own):
            column = _missing()
        elif len(own) > 1 and np.ptp(own) <= ROUNDING * abs(own[0]):
            column = _Column(np.full(2, own[0]), {"constant": 0})
        elif shifts is None:
            column = _read(own, levels)
        elif errors is None:
            column = _bca(own, estimate, shifts[:, j], levels)
        else:
            column = _studentized(own, estimate, shifts[:, j], errors[usable, j], levels)
        limits[j] = column.limits
        for trouble, figure in column.troubles.items():
            found[trouble][j] = figure
    cautions = [
        _CAUTIONS[trouble].format(
            names=labels.naming(np.isin(np.arange(len(params)), list(figures))),
            method=method,
            most=max(figures.values()),
            count=len(replicates),
        )
        for trouble, figures in found.items()
    ]
    return Limits(limits, cautions)
