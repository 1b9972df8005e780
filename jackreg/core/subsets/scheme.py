"""Wu's weighted delete-d jackknife, by updates in the orthonormal basis (Shao, 1986)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import WORKSPACE, Array, Ints, spans, squares
from jackreg.core.linear.influence import RowEffects
from jackreg.core.linear.least_squares import Solution
from jackreg.core.rows import Rows, add
from jackreg.core.subsets import sampling
from jackreg.core.subsets.updates import Updates, needs_refits
from jackreg.errors import JackknifeError, warn
from jackreg.progress import progress_bar

#: Without a budget, subsets are enumerated up to this much work (subsets x numbers in one).
_EXACT_WORK = 10**8
#: Without a budget, the matrix form serves d = 2 up to this many rows.
_PAIR_ROWS = 40_000
#: No budget buys more work than this.
_MAX_WORK = 10**11
#: A subset of a nonlinear statistic counts as this many times the work, for the function's call.
_NONLINEAR_COST = 20
#: A subset that is solved on its own costs at least this much work, however small it is.
_LEAST_SUBSET_WORK = 100
#: Without a budget, sampling stops at this much work, unless that buys under _AFFORDED_DRAWS.
_SAMPLING_WORK, _AFFORDED_DRAWS = _MAX_WORK // 10, 20_000
#: A batch of draws holds at most this many numbers and draws, so that sampling can stop soon.
_BATCH_NUMBERS, _BATCH_DRAWS = 4 * WORKSPACE, 1000
#: Without a budget: the draws before their error estimate is trusted, and the most that are made.
_MIN_DRAWS, _MAX_DRAWS = 2_000, 2_000_000
#: From this rank on, drawing the rows to delete is much cheaper than drawing rows to spare.
_PROPOSING_RANK = 16
#: Matrix products do about this many operations in the time that it takes to gather one number.
_PRODUCTS_PER_NUMBER = 10
#: Beyond this Monte Carlo error the draws have most likely missed the rows that matter.
_MISSED_ROWS_ERROR = 2.0
#: The rows that hold less than this share of an extreme row's axis are the ordinary ones.
_UNSEEN_SHARE = 1e-6


class Subsets(NamedTuple):
    """A batch of deletions. A singular one has weight 0 and a step of 0."""

    deleted: Ints
    weights: Array
    steps: Array


class SubsetMeans(NamedTuple):
    """Weighted means over subsets of a statistic's shifts, and of the estimate's steps."""

    first: Array
    second: Array
    third: Array
    step: Array
    mc_error: float


class _Sums(NamedTuple):
    """The sums behind `SubsetMeans`, and of the watched contrasts' squares and fourth powers."""

    first: Array
    second: Array
    third: Array
    step: Array
    watched_second: Array
    watched_fourth: Array

    @classmethod
    def of(cls, batch: Subsets, shifts: Array, watch: Array | None) -> "_Sums":
        weights = batch.weights
        watched = np.square(shifts if watch is None else shifts @ watch.T)
        return cls(
            first=weights @ shifts,
            second=(shifts.T * weights) @ shifts,
            third=weights @ (shifts * shifts * shifts),
            step=weights @ batch.steps,
            watched_second=watched.sum(axis=0),
            watched_fourth=squares(watched.T),
        )


@dataclass(frozen=True)
class Scheme:
    """Which subsets of d rows are deleted: all of them, or `draws` draws from `seed`.

    Attributes
    ----------
    draws : None until sampling to the target error has settled it
    proposing : whether a draw proposes the rows to delete, or first picks p rows to spare
    table, solution : the weighted [X y] and its fit, if `Updates` needs them
    """

    q: Array
    resid: Array
    d: int
    exact: bool
    draws: int | None
    seed: int
    tolerance: float
    proposing: bool = False
    table: Array | None = None
    solution: Solution | None = None

    @classmethod
    def plan(
        cls, rows: Rows, effects: RowEffects, d: int, budget: int | None, seed: int, *, linear: bool
    ) -> "Scheme":
        """Enumerate where that is affordable or the budget covers it, and else sample."""
        (n, rank), fit = effects.q.shape, effects.solution
        total, work = sampling.subset_count(n, d), d * rank
        if linear and d == 2 and (n <= _PAIR_ROWS if budget is None else budget >= total):
            exact, work = True, 1
        elif budget is None:
            exact = d == 1 or total * work <= (
                _EXACT_WORK if linear else _EXACT_WORK / _NONLINEAR_COST
            )
        else:
            exact = budget >= total
        proposing = rank >= _PROPOSING_RANK and d * d <= n - rank
        draws, tolerance = None if exact else budget, fit.zero_eigenvalue
        scheme = cls(effects.q, effects.resid, d, exact, draws, seed, tolerance, proposing)
        wanted, work = (total, work) if exact else (budget or _MIN_DRAWS, scheme._draw_work)
        if work > 1:
            work = max(work, _LEAST_SUBSET_WORK)
        if wanted * work > _MAX_WORK:
            raise JackknifeError(
                f"{wanted:,} subsets of {d:,} rows, with {rank:,} coefficients, are beyond the "
                f"limit of {_MAX_WORK:.0e} operations. Give a smaller n_resamples or a smaller d."
            )
        if not needs_refits(fit, effects.q):
            return scheme
        return replace(scheme, table=np.column_stack(rows.weighted()), solution=fit)

    @property
    def _draw_work(self) -> int:
        rank = int(self.q.shape[1])
        return max(self.d * rank, 0 if self.proposing else rank**3 // _PRODUCTS_PER_NUMBER)

    @cached_property
    def _updates(self) -> Updates:
        rows = None if self.table is None else Rows(self.table[:, :-1], self.table[:, -1])
        return Updates(self.q, self.resid, self.tolerance, rows, self.solution)

    @property
    def factor(self) -> float:
        """Shao's k = (r - p + 1) / d."""
        n, rank = self.q.shape
        return float(n - self.d - rank + 1) / self.d

    @property
    def size(self) -> int:
        """The number of subsets used."""
        if self.exact:
            return int(sampling.subset_count(len(self.q), self.d))
        return 0 if self.draws is None else int(self.draws)

    def batches(self) -> Iterator[Subsets]:
        """The subsets. Enumerated ones carry W_s, and drawn ones count equally."""
        n, rank = self.q.shape
        if self.exact:
            total = sampling.subset_count(n - rank, self.d)
            for deleted in sampling.all_subsets(n, self.d, WORKSPACE // (self.d * rank)):
                volumes, steps = self._updates.delete(deleted)
                yield Subsets(deleted, volumes / total, steps)
            return
        for deleted in self._drawn():
            parts = spans(len(deleted), WORKSPACE // (self.d * rank))
            steps = np.vstack([self._updates.delete(deleted[part]).steps for part in parts])
            yield Subsets(deleted, np.ones(len(deleted)), steps)

    def _drawn(self) -> Iterator[Ints]:
        (n, rank), rng, leverage = self.q.shape, np.random.default_rng(self.seed), squares(self.q)
        cumulative = np.cumsum(leverage)
        one_minus_w = np.where(1 - leverage > self.tolerance, 1 - leverage, 0)
        numbers = self.d * rank if self.proposing else max(self.d, rank * rank)
        size = int(np.clip(_BATCH_NUMBERS // numbers, 1, _BATCH_DRAWS))
        for start in count(0, size):
            if self.draws is not None and start >= self.draws:
                return
            if self.proposing:
                deleted = sampling.volume_subsets(rng, self.q, one_minus_w, self.d, size)
            else:
                spared = sampling.spanning_rows(rng, self.q, cumulative, size)
                deleted = sampling.uniform_subsets(rng, n, self.d, spared)
            yield deleted[: size if self.draws is None else self.draws - start]

    def unseen_rows(self) -> Ints:
        """Extreme rows whose joint deletion matters, and is too rare for any number of draws."""
        if self.exact or self.solution is None or self.solution.elimination is None:
            return np.zeros(0, dtype=int)
        shares = np.square(self.q[:, : len(self.solution.elimination.pivots)])
        holders = shares > _UNSEEN_SHARE
        return np.flatnonzero(holders[:, holders.sum(axis=0) <= self.d].any(axis=1))

    def _rare_rows(self, gradient: Array) -> Array:
        """A bound on the draws' relative variance, from influential rows that are seldom drawn.

        Draws that have not yet met such a row would claim a precision that they lack.
        """
        n, rank = self.q.shape
        one_minus_w = 1 - squares(self.q)
        alive = one_minus_w > self.tolerance
        contributions = np.square(self.q[alive] @ gradient.T) * (self.resid**2)[alive, None]
        contributions /= one_minus_w[alive, None]
        chance = self.d * one_minus_w[alive] / (n - rank)
        total = contributions.sum(axis=0)
        shares = contributions / np.where(total > 0, total, np.inf)
        return np.asarray(np.nan_to_num((1 / chance - 1) @ np.square(shares)))

    def moments(
        self, shift: Callable[[Subsets], Array], gradient: Array, watch: Array | None = None
    ) -> tuple["Scheme", SubsetMeans]:
        """Average a statistic's `shift` over the subsets. Also returns the scheme as settled.

        `gradient` is the derivative, in coordinates, of what the Monte Carlo error refers to:
        the shifts themselves, or the contrasts `watch` of them.
        """
        least = np.zeros(1) if self.exact else self._rare_rows(gradient)
        most = min(_MAX_DRAWS, max(_SAMPLING_WORK // self._draw_work, _AFFORDED_DRAWS))
        if len(self.unseen_rows()) or least.max(initial=0) / most > _MISSED_ROWS_ERROR:
            most = _MIN_DRAWS
        sums: _Sums | None = None
        seen, error = 0, 0.0
        with progress_bar(self.size or most, "subset") as bar:
            for batch in self.batches():
                terms = _Sums.of(batch, shift(batch), watch)
                sums = terms if sums is None else add(sums, terms)
                seen += len(batch.weights)
                bar.update(len(batch.weights))
                if self.exact:
                    continue
                second, fourth = sums.watched_second / seen, sums.watched_fourth / seen
                error = sampling.monte_carlo_error(second, fourth, seen, least)
                precise = seen >= _MIN_DRAWS and error < sampling.TARGET_ERROR
                if self.draws is None and (precise or seen >= most):
                    break
        self._check_error(error, seen)
        assert sums is not None
        if self.exact:
            return self, SubsetMeans(sums.first, sums.second, sums.third, sums.step, error)
        means = _Sums._make(total / seen for total in sums)
        moments = SubsetMeans(means.first, means.second, means.third, means.step, error)
        return replace(self, draws=seen), moments

    def _check_error(self, error: float, seen: int) -> None:
        limit = sampling.TARGET_ERROR if self.draws is None else _MISSED_ROWS_ERROR
        if error >= limit and not len(self.unseen_rows()):
            warn(
                f"After {seen:,} draws the Monte Carlo error of a delete-{self.d} standard "
                f"error is still {error:.1%}, because influential rows are seldom deleted. "
                "Use d=1 or d=2, which are exact, or a larger d or n_resamples."
            )

    def covariance(self, watch: Array) -> tuple["Scheme", Array, float]:
        """The settled scheme, the covariance in coordinates, and the Monte Carlo error."""
        if self.exact and self.d == 2:
            pairs = sampling.subset_count(len(self.q) - self.q.shape[1], 2)
            return self, self.factor * self._updates.pair_sum() / pairs, 0.0
        scheme, moments = self.moments(lambda batch: batch.steps, watch, watch)
        return scheme, self.factor * moments.second, moments.mc_error
