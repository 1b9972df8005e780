"""Rank regression as a problem that the shared loop can refit, and its intercept's error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from jackreg.core.arrays import EPS, Array, Ints, Mask, squares
from jackreg.core.deletions import Deletions
from jackreg.core.linear.high_leverage import HEAVY
from jackreg.core.linear.least_squares import Solution
from jackreg.core.linear.remainder import refit_remainder
from jackreg.core.ranks import ties
from jackreg.core.ranks.dispersion import MANY_SLOPES, Dispersion
from jackreg.core.ranks.r_estimates import Scores
from jackreg.core.ranks.samples import Search
from jackreg.core.ranks.ties import Narrowed, narrowed
from jackreg.core.refits.coordinates import holds_every_direction, without_roundoff
from jackreg.core.refits.problem import Refit
from jackreg.core.rows import Rows
from jackreg.errors import JackknifeError

#: A residual takes up the rounding of the responses that fix the slopes, as well as its own.
_ROUNDING_GROWTH = 8
#: The search leaves tied residuals apart by less than this share of their spread.
_SEARCH_ERROR = 1e-9
#: About the factor that makes a median absolute deviation a normal standard deviation.
_MAD_TO_SD = 1.5
#: The share n^-0.2 of the residuals is near the median: the usual rate of a density's bandwidth.
_BANDWIDTH_POWER = -0.2
#: A fit whose rounding error is above this share of the response's spread has too few digits.
_COARSEST = 1e-4
#: Residuals in a batch of refits. Its small problems are solved together, which needs hundreds.
_BATCH_RESIDUALS = 2**20


def _no_bar() -> None:
    """Stand in for the update of a progress bar."""


def standard_scores(scores: Scores, n: int) -> Array:
    values = scores(n)
    scale = np.sqrt(squares(values) / (n + 1))
    return np.asarray(values / scale) if scale > 0 else values


class Response(NamedTuple):
    """The response less its median, so that the search is the same whatever its level.

    Attributes
    ----------
    rounding : how far apart two residuals can be that are tied on paper
    """

    centred: Array
    median: float
    rounding: float

    @classmethod
    def of(cls, y: Array) -> "Response":
        median = float(np.median(y))
        rounding = ties.rounding_error(_ROUNDING_GROWTH * median, ties.spread(y))
        return cls(y - median, median, rounding)


@dataclass(frozen=True)
class RankProblem:
    """Slopes that minimise the dispersion, and the median residual as the intercept.

    Attributes
    ----------
    q : the orthonormal design, which spans the constant
    resid : the residuals at the start
    tie_break : in coordinates, the weighted sum of slopes that settles a tie between minimisers
    spread : the size of the residuals
    rounding : residuals that are closer than this are tied
    rows, design, start : the data with the response centred, their factorisation, and the start
    far : the response with narrower gaps, if it has far values
    is_minimum : whether the start is the minimiser for all rows, as it is for deletions
    tick : called during a search, to move a progress bar
    """

    q: Array
    resid: Array
    scores: Scores
    tie_break: Array
    spread: float
    rounding: float
    rows: Rows
    design: Solution
    start: Array
    far: Narrowed | None
    is_minimum: bool = True
    tick: Callable[[], object] = _no_bar

    @classmethod
    def at(
        cls, x: Array, response: Response, start: Array, design: Solution, scores: Scores
    ) -> "RankProblem":
        """`start` is a fit of the centred response, in coordinates."""
        weights = np.sqrt(np.arange(x.shape[1]) + np.pi) * x.std(axis=0)
        rows = Rows(x, response.centred)
        q = design.project(rows.x, rows.y)[0].T
        resid = response.centred - q @ start
        # A regressor far from zero makes terms of this size, which cancel in the fitted values.
        cancelled = np.median(np.abs(x) @ np.abs(design.basis @ start))
        rounding = response.rounding + ties.rounding_error(_ROUNDING_GROWTH * cancelled, 0)
        spread = ties.spread(resid, rounding)
        rounding += _SEARCH_ERROR * spread
        spread = _MAD_TO_SD * spread
        if spread == 0:  # The fit is exact.
            spread = ties.spread(response.centred)
        if spread == 0:  # The response is constant.
            spread = 1.0
        tie_break = weights @ design.basis
        far = narrowed(response.centred)
        return cls(q, resid, scores, tie_break, spread, rounding, rows, design, start, far)

    @property
    def batch_size(self) -> int:
        n, rank = self.q.shape
        # Refits of many slopes gain nothing from a batch, and one at a time keeps the bar moving.
        return 1 if rank > MANY_SLOPES else max(_BATCH_RESIDUALS // n, 1)

    @property
    def level(self) -> Array:
        """The step that adds 1 to every fitted value."""
        return np.asarray(self.q.sum(axis=0))

    def resolves(self, fit: Array) -> bool:
        """Whether a fit, which may follow far responses, keeps the digits of the other rows."""
        if self.far is None:
            return True
        terms = np.abs(self.rows.x) @ (np.abs(self.design.basis) @ np.abs(fit))
        return bool(EPS * np.median(terms) <= _COARSEST * ties.spread(self.rows.y))

    def solve_many(self, copies: Array) -> list[Refit]:
        used = copies > 0
        if not self.is_minimum or (np.count_nonzero(used, axis=1) != len(self.q) - 1).any():
            return self._solve_subsets(used)
        # Equal rows, which are common in discrete data, share one deletion.
        rows, known = self._first_copies[used.argmin(axis=1)].tolist(), self._without_row
        if new := {row: place for place, row in enumerate(rows) if row not in known}:
            known.update(zip(new, self._solve_subsets(used[list(new.values())]), strict=True))
        return [known[row] for row in rows]

    @cached_property
    def _without_row(self) -> dict[int, Refit]:
        """The deletions of single rows that have been solved."""
        return {}

    @cached_property
    def _first_copies(self) -> Ints:
        return ties.first_copies(self.rows.x, self.rows.y)

    def _solve_subsets(self, used: Mask) -> list[Refit]:
        steps: Array = np.empty((len(used), len(self.start)))
        pending: Mask = np.ones(len(used), dtype=bool)
        if self.far is not None and self._narrowed is not None:
            steps = self._narrowed.minimise(used)
            pending = ~self.far.holds_for((self.start + steps) @ self.q.T)
        if pending.any():
            steps[pending] = self._dispersion.minimise(used[pending])
        failed = np.asarray(np.isnan(steps).any(axis=1))
        for i in np.flatnonzero(pending & ~failed):
            failed[i] = not self.resolves(steps[i])
        steps += np.outer(self._dispersion.medians(steps, used), self.level)
        rank = len(self.tie_break)
        return [
            Refit.failed(rank) if fails else Refit(step, np.zeros((0, rank)))
            for step, fails in zip(steps, failed, strict=True)
        ]

    @cached_property
    def _dispersion(self) -> Dispersion:
        return self._dispersion_of(self.resid)

    @cached_property
    def _narrowed(self) -> Dispersion | None:
        """That of the response with narrower gaps, if the start leaves those open."""
        if self.far is None or not self.far.holds_for(fitted := self.q @ self.start):
            return None
        return self._dispersion_of(self.far.y - fitted)

    def _dispersion_of(self, resid: Array) -> Dispersion:
        search = Search(len(resid), self.spread, self.tie_break, self.tick)
        dispersion = Dispersion.of(self.q, resid, partial(standard_scores, self.scores), search)
        return dispersion.from_minimum() if self.is_minimum else dispersion

    def solve(self, copies: Array) -> Refit:
        used = copies > 0
        if holds_every_direction(self.q[used]):
            return self.solve_many(copies[None])[0]
        x, y = without_roundoff(self.rows.x[used], self.design), self.rows.y[used]
        rest = refit_remainder(Rows(x, y), self.design)
        if rest.fit is None:
            return Refit.failed(len(self.tie_break))
        fit = fit_ranks(x, Response.of(y)._replace(centred=y), rest.fit, self.scores)
        if fit is None:
            return Refit.failed(len(self.tie_break))
        return Refit(rest.embedding @ fit - self.start, rest.lost, null=rest.null)

    def with_smooth_intercept(self, deletions: Deletions, codes: Ints | None) -> Deletions:
        """Replace each deletion's jump of the median by the median's linear influence.

        The delete-one jackknife of a median is inconsistent. Its influence is tau sign(e) less
        the slopes' effect, and tau comes from a delete-d jackknife, which is consistent.
        """
        n, rank = self.q.shape
        level, rounding = self.level, self.rounding
        signs = np.where(np.abs(self.resid) > rounding, np.sign(self.resid), 0)
        variance = median_variance(self.resid * np.abs(signs))
        tau = (n * variance * n / (n - rank) * n / max(squares(signs), 1)) ** 0.5
        units = np.arange(n) if codes is None else codes
        influence = -tau * np.bincount(units, signs) / (n - np.bincount(units))
        # The median responds to the slopes through the rows whose residuals lie near it.
        gaps = np.abs(self.resid)
        near = gaps <= np.quantile(gaps, n**_BANDWIDTH_POWER) + rounding
        moves = deletions.steps @ self.q[near].mean(axis=0)
        # Without an extreme row, the fit can pass any distance from it, and the rest do not care.
        for unit in np.unique(units[near & (squares(self.q) > HEAVY)]):
            if (others := near & (units != unit)).any():
                moves[unit] = deletions.steps[unit] @ self.q[others].mean(axis=0)
        steps = deletions.steps + np.outer(influence - moves, level)
        return replace(deletions, steps=steps)

    def tied_at_median(self) -> int:
        """The size of the largest tie that holds a middle residual."""
        ordered, n = np.sort(self.resid), len(self.resid)
        gaps = np.abs(ordered - ordered[[(n - 1) // 2, n // 2], None])
        return int(np.count_nonzero(gaps <= self.rounding, axis=1).max())

    def tied_pairs(self, steps: Array, x: Array, advance: Callable[[int], object]) -> float:
        """The pairs of rows with tied residuals and different regressors, on average over refits.

        The ties that a minimiser makes in any data, one for each slope, are not counted.
        `advance` is told of the refits as they are examined.
        """
        # Rows at one design point are tied in every refit or in none.
        order, same_point = ties.by_design_point(x, self.resid)
        always = ties.count_pairs(same_point & (np.diff(self.resid[order]) <= self.rounding))
        total = 0
        for ordered in self._dispersion.ordered_resid(steps):
            total += ties.count_pairs(np.diff(ordered) <= self.rounding)
            advance(len(ordered))
        return float(total / len(steps) - always - (self.q.shape[1] - 1))


def fit_ranks(
    x: Array,
    response: Response,
    design: Solution,
    scores: Scores,
    tick: Callable[[], object] = _no_bar,
) -> Array | None:
    """The full-sample fit of the centred response, in coordinates."""
    if (far := narrowed(response.centred)) is not None:
        fit = _from_least_squares(x, response._replace(centred=far.y), design, scores, tick)
        if fit is not None and far.holds_for(x @ (design.basis @ fit)):
            return fit
    return _from_least_squares(x, response, design, scores, tick)


def _from_least_squares(
    x: Array, response: Response, design: Solution, scores: Scores, tick: Callable[[], object]
) -> Array | None:
    """A second solve recovers the digits that outliers cost the first."""
    fit: Array = design.project(x, response.centred)[0] @ response.centred
    for is_minimum in (False, True):
        problem = RankProblem.at(x, response, fit, design, scores)
        problem = replace(problem, is_minimum=is_minimum, tick=tick)
        if not problem.resolves(fit):
            farthest = response.centred[np.abs(response.centred).argmax()] + response.median
            raise JackknifeError(
                f"The fit follows responses as extreme as {farthest:.6g}, and floating point then "
                "loses the other rows. If they are codes for missing values, make them NaN."
            )
        found = problem.solve_many(np.ones((1, len(x))))[0]
        if found.trouble:
            return None
        fit = fit + found.step
    return fit


# The variance of the median residual, for which the delete-one jackknife is inconsistent.

#: The median's jackknife keeps n^0.6 residuals: a number that grows, and a share that vanishes.
_KEPT_POWER = 0.6


def kept_for_median(n: int) -> int:
    """The odd number of residuals that the intercept's delete-d jackknife keeps."""
    return max(2 * int(n**_KEPT_POWER / 2) + 1, 3) if n > 3 else 1


def median_variance(values: Array) -> float:
    """The exact delete-d jackknife variance of the median, from the hypergeometric distribution."""
    n, kept = len(values), kept_for_median(len(values))
    chance = stats.nhypergeom.pmf(np.arange(n) - kept // 2, n, n - kept, kept // 2 + 1)
    ordered = np.sort(values)
    return float(kept / (n - kept) * chance @ (ordered - chance @ ordered) ** 2)
