"""The choice, by cost, of a degree's radius and of the rows that are evaluated exactly.

Costs are in rough nanoseconds. They choose between routes, and never decide what is accepted.

A stage of degree k replaces each row's score by a polynomial, which holds for steps of a length up
to the radius r. Let it treat m of the n rows exactly, and let its bound accept S of the U deletions
that are still open. It then costs

    cost(k, r, m) = n poly(k) + S steps (poly(k) + m row) + after(k, U - S)

where poly is `Costs.polynomial`, row is `Costs.exact_row`, and `Costs.after` is the least that the
other deletions can cost. A shorter r or a larger m makes the bound tighter. `plan` tries r from the
longest deletion down, `_choices` tries m from the most that could pay down to none, and S is
counted on a `Trial`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import TINY, Array, Ints, weighted_gram
from jackreg.core.glm.expansion.bound import TOLERANCE, UNSETTLED, Bound, fourth_moment
from jackreg.core.glm.expansion.neighbourhood import Neighbourhood, Series, monomial_count

#: The second degree is always kept, since the jackknife's estimate of bias rests on it.
DEGREES = range(2, 9)
#: An array of derivatives holds at most this many numbers, which is 256 MiB.
_LARGEST_ARRAY = 2**25
#: The costs of a score, of forming a monomial, and of a multiply-and-add in a matrix product.
_SCORE, _MONOMIAL, _PRODUCT = 8, 0.6, 0.05
#: The costs of planning a degree: however few the rows, and for each row and degree.
_PLAN, _PLAN_PER_ROW = 2e6, 40
#: The usual numbers of Newton steps on polynomials, and on all the rows.
_STEPS, _EXACT_STEPS = 1.5, 2.5
#: A plan is tried on this many of the longest deletions, and on about as many of the others.
_TRIED = 200
#: A radius is this many times the longest deletion that it is for, which may yet grow.
_HEADROOM = 1.25
#: Radii and counts of exact rows are tried in this ratio; and at most this many radii.
_RATIO, _RADII = 4, 8
#: The sharper bound gains little below this rank, and takes about this many passes over the rows.
#: It more than halves the time of a logit with 60,000 rows and 50 columns.
_SHARP_RANK, _SHARP_PASSES = 20, 25


@dataclass(frozen=True)
class Costs:
    """What each route costs for a design of this size."""

    rows: int
    rank: int

    @property
    def exact_row(self) -> float:
        """One row's score after one step."""
        return _SCORE + 2 * self.rank * _PRODUCT

    @property
    def sharp_bound(self) -> float:
        return _SHARP_PASSES * self.rows * 2 * self.rank**2 * _PRODUCT

    def exact(self, units: float) -> float:
        return units * self.rows * self.exact_row * _EXACT_STEPS

    def polynomial(self, degree: int) -> float:
        """One row's share in the arrays of derivatives, or one step's score from them."""
        count = sum(monomial_count(self.rank, power) for power in range(2, degree + 1))
        return count * (_MONOMIAL + self.rank * _PRODUCT)

    def expanded(self, degree: int, units: float, exact_rows: int = 0) -> float:
        if degree not in DEGREES or monomial_count(self.rank, degree) * self.rank > _LARGEST_ARRAY:
            return np.inf
        polynomial = self.polynomial(degree)
        summing = _PLAN + self.rows * (_PLAN_PER_ROW * degree + polynomial)
        return summing + units * _STEPS * (polynomial + exact_rows * self.exact_row)

    def after(self, degree: int, units: float) -> float:
        """The least that the units which this degree leaves can cost."""
        return min(self.exact(units), self.expanded(degree + 1, units))


class Trial(NamedTuple):
    """Some of the deletions that are still open, and how many each of them stands for."""

    steps: Array
    lengths: Array
    leverage: Array
    counts: Array

    @classmethod
    def of(cls, units: Ints, steps: Array, lengths: Array, leverage: Array) -> "Trial":
        counts = np.ones(len(units))
        if len(units) > 2 * _TRIED:
            order = np.argpartition(lengths[units], -_TRIED)
            # Drawn at random, since every so-manyth row of a panel may be of one kind.
            others = order[np.random.default_rng(0).integers(len(units) - _TRIED, size=_TRIED)]
            counts = np.repeat([1, len(units) / _TRIED - 1], _TRIED)
            units = units[np.r_[order[-_TRIED:], others]]
        return cls(steps[units].T, lengths[units], leverage[units], counts)


class Plan(NamedTuple):
    """One stage. `cost` includes the least that the units which it leaves can cost."""

    series: Series
    exact_rows: Ints
    bound: Bound
    cost: float


def _choices(
    near: Neighbourhood, series: Series, usual_length: float, most: int
) -> Iterator[tuple[Ints, Array]]:
    """Ever fewer exact rows, down to none, with the sums for the `Bound` of the others."""
    harm = (series.tail * usual_length**series.degree + series.misfit) * near.lengths**2
    worst = np.argpartition(harm, -most)[-most:]
    worst = worst[np.argsort(harm[worst])[::-1]]
    figures = np.array(series.figures)
    of_worst = figures[:, worst]
    figures[:, worst] = 0
    sums = np.array([weighted_gram(near.z.T, figure) for figure in figures])
    while np.isfinite(sums).all():
        yield worst, sums
        if not len(worst):
            return
        fewer = slice(len(worst) // _RATIO, len(worst))
        z = near.z[:, worst[fewer]].T
        sums = sums + np.array([weighted_gram(z, figure) for figure in of_worst[:, fewer]])
        worst = worst[: fewer.start]


def _cost(costs: Costs, trial: Trial, bound: Bound, exact_rows: int) -> float:
    served = trial.counts[bound.allows(trial.steps, trial.leverage)].sum()
    left = trial.counts.sum() - served
    return costs.expanded(bound.degree, served, exact_rows) + costs.after(bound.degree, left)


def _sharpened(near: Neighbourhood, costs: Costs, trial: Trial, stage: Plan) -> Plan:
    """A stage of the second degree with the sharper bound, if that may repay its cost."""
    hoped = _cost(costs, trial, stage.bound._replace(sharp_tail=0), len(stage.exact_rows))
    if stage.cost - hoped <= costs.sharp_bound:
        return stage
    weights = stage.series.tail / (near.lengths**2 + TINY)
    weights[stage.exact_rows] = 0
    bound = stage.bound._replace(sharp_tail=fourth_moment(near.z, weights))
    return stage._replace(bound=bound, cost=_cost(costs, trial, bound, len(stage.exact_rows)))


def plan(near: Neighbourhood, costs: Costs, degree: int, trial: Trial) -> Plan | None:
    """The cheapest stage of this degree, or None if the units are better passed on."""
    units = trial.counts.sum()
    best, least = None, costs.after(degree, units)
    most = int(np.clip(least / (units * costs.exact_row), 1, costs.rows / 2))
    usual_length = float(np.average(trial.lengths, weights=trial.counts))
    longest = np.inf
    for _ in range(_RADII):
        within = trial.lengths <= longest
        served = trial.counts[within].sum()
        if costs.expanded(degree, served) + costs.after(degree, units - served) >= least:
            break
        longest = trial.lengths[within].max()
        radius = _HEADROOM * longest
        series, follows_every_row = Series.of(near, degree, radius), False
        rough = Bound.of_traces(radius, series, near.lengths)
        if rough.allows(trial.steps, trial.leverage).all():  # As it will in most large samples.
            return Plan(series, np.zeros(0, dtype=int), rough, _cost(costs, trial, rough, 0))
        may_sharpen = degree == DEGREES[0] and near.rank >= _SHARP_RANK
        for rows, sums in _choices(near, series, min(usual_length, longest), most):
            bound = Bound.of(degree, radius, sums)
            stage = Plan(series, rows, bound, _cost(costs, trial, bound, len(rows)))
            # Once, with as many exact rows as cost no more than the polynomials do.
            if may_sharpen and len(rows) * costs.exact_row <= costs.polynomial(degree):
                stage, may_sharpen = _sharpened(near, costs, trial, stage), False
            if stage.cost < least:
                best, least = stage, stage.cost
            follows_every_row = not len(rows) and bound.misfit <= UNSETTLED * TOLERANCE
        if follows_every_row:  # A shorter radius would gain nothing.
            break
        longest /= _RATIO
    return best
