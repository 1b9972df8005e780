"""Wu's weighted delete-d jackknife, by updates in the orthonormal basis (Shao, 1986)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from jackreg.core import sampling
from jackreg.core.arrays import WORKSPACE, Array, Ints, spans, squares
from jackreg.errors import JackknifeError, warn

#: Without a budget, subsets are enumerated up to this much work (subsets x numbers in one).
_EXACT_WORK = 10**8
#: Without a budget, the matrix form serves d = 2 up to this many rows.
_PAIR_ROWS = 40_000
#: No budget buys more work than this.
_MAX_WORK = 10**11
_MIN_DRAWS, _MAX_DRAWS = 2_000, 2_000_000


class Subsets(NamedTuple):
    """A batch of deletions. A singular one has weight 0 and a step of 0."""

    deleted: Ints
    weights: Array
    steps: Array


class Moments(NamedTuple):
    """Weighted means over subsets of a statistic's shifts, and of the estimate's steps."""

    first: Array
    second: Array
    third: Array
    step: Array
    mc_error: float


@dataclass(frozen=True)
class Scheme:
    """Which subsets of d rows are deleted: all of them, or `draws` draws from `seed`.

    `draws` is None until sampling to the target error has settled it.
    """

    q: Array
    resid: Array
    d: int
    exact: bool
    draws: int | None
    seed: int
    tolerance: float

    @classmethod
    def plan(
        cls,
        q: Array,
        resid: Array,
        d: int,
        budget: int | None,
        seed: int,
        tolerance: float,
        *,
        linear: bool,
    ) -> "Scheme":
        """Enumerate where that is affordable or the budget covers it, and else sample."""
        n, rank = q.shape
        total, work = sampling.subset_count(n, d), d * rank
        if linear and d == 2 and (n <= _PAIR_ROWS if budget is None else budget >= total):
            exact, work = True, 1
        elif budget is None:
            exact = d == 1 or total * work <= (_EXACT_WORK if linear else _EXACT_WORK / 20)
        else:
            exact = budget >= total
        wanted = total if exact else budget or _MIN_DRAWS
        if wanted * max(work, 100 if work > 1 else 1) > _MAX_WORK:
            raise JackknifeError(
                f"{wanted:,} subsets of {d:,} rows are beyond the limit of {_MAX_WORK:.0e} "
                "operations. Give a smaller n_resamples or a smaller d."
            )
        return cls(q, resid, d, exact, None if exact else budget, seed, tolerance)

    @property
    def factor(self) -> float:
        """Shao's k = (r - p + 1) / d."""
        n, rank = self.q.shape
        return float(n - self.d - rank + 1) / self.d

    @property
    def size(self) -> int:
        """The number of subsets used."""
        return int(sampling.subset_count(len(self.q), self.d) if self.exact else self.draws or 0)

    def batches(self) -> Iterator[Subsets]:
        """The subsets. Enumerated ones carry W_s, and drawn ones count equally."""
        n, rank = self.q.shape
        if self.exact:
            total = sampling.subset_count(n - rank, self.d)
            for deleted in sampling.all_subsets(n, self.d, WORKSPACE // (self.d * rank)):
                volumes, steps = self._solve(deleted)
                yield Subsets(deleted, volumes / total, steps)
            return
        rng, cumulative = np.random.default_rng(self.seed), np.cumsum(squares(self.q))
        size = int(np.clip(4 * WORKSPACE // max(self.d, rank * rank), 1, 1000))
        for start in count(0, size):
            if self.draws is not None and start >= self.draws:
                return
            spared = sampling.spanning_rows(rng, self.q, cumulative, size)
            deleted = sampling.uniform_subsets(rng, n, self.d, spared)
            deleted = deleted[: size if self.draws is None else self.draws - start]
            parts = spans(len(deleted), WORKSPACE // (self.d * rank))
            steps = np.vstack([self._solve(deleted[part])[1] for part in parts])
            yield Subsets(deleted, np.ones(len(deleted)), steps)

    def _solve(self, deleted: Ints) -> tuple[Array, Array]:
        """|I - H_DD| and the step, through the smallest of three equivalent systems."""
        n, rank = self.q.shape
        rows, sign = deleted, -1
        if 2 * self.d > n:
            kept = np.ones((len(deleted), n), dtype=bool)
            np.put_along_axis(kept, deleted, False, axis=1)
            rows, sign = np.nonzero(kept)[1].reshape(len(deleted), -1), 1
        q, resid = self.q.take(rows, axis=0), self.resid[rows][:, :, None]
        across = q.swapaxes(1, 2)
        by_rows = sign < 0 and self.d < rank
        system, right = (q @ across, resid) if by_rows else (across @ q, across @ resid)
        eye = np.eye(system.shape[1])
        if sign < 0:
            system = eye - system
        volumes = np.linalg.det(system)
        # No eigenvalue exceeds 1, so only a small determinant can hide a zero one.
        doubtful = np.flatnonzero(volumes < 1e-6)
        singular = doubtful[np.linalg.eigvalsh(system[doubtful])[:, 0] <= self.tolerance]
        system[singular], right[singular], volumes[singular] = eye, 0, 0
        solved = np.linalg.solve(system, right)
        return volumes, sign * (across @ solved if by_rows else solved)[:, :, 0]

    def _rare_rows(self, gradient: Array) -> Array:
        """A bound on the draws' relative variance, from influential rows that are seldom drawn.

        Draws that have not yet met such a row would claim a precision that they lack.
        """
        n, rank = self.q.shape
        room = 1 - squares(self.q)
        alive = room > self.tolerance
        parts = np.square(self.q[alive] @ gradient.T) * (self.resid**2)[alive, None]
        parts /= room[alive, None]
        chance = self.d * room[alive] / (n - rank)
        total = parts.sum(axis=0)
        shares = parts / np.where(total > 0, total, np.inf)
        return np.asarray(np.nan_to_num((1 / chance - 1) @ np.square(shares)))

    def moments(
        self, shift: Callable[[Subsets], Array], gradient: Array, watch: Array | None = None
    ) -> tuple["Scheme", Moments]:
        """Average a statistic's `shift` over the subsets. Also returns the scheme as settled.

        `gradient` is the derivative, in coordinates, of what the Monte Carlo error refers to:
        the shifts themselves, or the contrasts `watch` of them.
        """
        least = 0.0 if self.exact else self._rare_rows(gradient)
        most = min(_MAX_DRAWS, max(_MAX_WORK // (10 * self.d * self.q.shape[1]), 10 * _MIN_DRAWS))
        sums: list[Array] = []
        seen, error = 0, 0.0
        for batch in self.batches():
            shifts, weights = shift(batch), batch.weights
            watched = np.square(shifts if watch is None else shifts @ watch.T)
            terms: list[Array] = [
                weights @ shifts,
                (shifts.T * weights) @ shifts,
                weights @ shifts**3,
            ]
            terms += [weights @ batch.steps, watched.sum(axis=0), np.square(watched).sum(axis=0)]
            sums = [a + b for a, b in zip(sums, terms, strict=True)] if sums else terms
            seen += len(weights)
            if self.exact:
                continue
            error = sampling.monte_carlo_error(sums[4] / seen, sums[5] / seen, seen, least)
            if self.draws is None and seen >= _MIN_DRAWS and error < sampling.TARGET_ERROR:
                break
            if self.draws is None and seen >= most:
                warn(
                    f"After {seen:,} draws the Monte Carlo error of a delete-{self.d} standard "
                    f"error is still {error:.1%}, because influential rows are seldom deleted. "
                    "Use d=1 or d=2, which are exact, or a larger d or n_resamples."
                )
                break
        first, second, third, step = (total / (1 if self.exact else seen) for total in sums[:4])
        settled = self if self.exact else replace(self, draws=seen)
        return settled, Moments(first, second, third, step, error)

    def covariance(self, watch: Array) -> tuple["Scheme", Array, float]:
        """The settled scheme, the covariance in coordinates, and the Monte Carlo error."""
        if self.exact and self.d == 2:
            return self, self.factor * self._pair_sum(), 0.0
        scheme, moments = self.moments(lambda batch: batch.steps, watch, watch)
        return scheme, self.factor * moments.second, moments.mc_error

    def _pair_sum(self) -> Array:
        """The sum of W_s s s' over all pairs, from tiles of the hat matrix.

        Deleting i and j gives the step -(a_ij q_i + a_ji q_j) / D_ij, with
        a_ij = (1 - w_j) R_i + H_ij R_j and D_ij = (1 - w_i)(1 - w_j) - H_ij^2.
        """
        q, resid = self.q, self.resid
        n, rank = q.shape
        room = 1 - squares(q)
        own, mixed = np.zeros(n), np.zeros((rank, rank))
        for i in spans(n, 64):
            for tile in spans(n - i.start, 512):
                j = slice(i.start + tile.start, i.start + tile.stop)
                hat = q[i] @ q[j].T
                volume = room[i, None] * room[j] - hat * hat
                if tile.start == 0:
                    volume[np.tril_indices(len(volume))] = 0
                volume[volume <= self.tolerance] = np.inf
                ahead = resid[i, None] * room[j] + hat * resid[j]
                back = room[i, None] * resid[j] + hat * resid[i, None]
                scaled = ahead / volume
                own[i] += np.einsum("ij,ij->i", scaled, ahead)
                own[j] += np.einsum("ij,ij->j", back / volume, back)
                mixed += q[i].T @ ((scaled * back) @ q[j])
        return ((q.T * own) @ q + mixed + mixed.T) / sampling.subset_count(n - rank, 2)
