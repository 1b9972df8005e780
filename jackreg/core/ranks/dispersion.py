"""The exact minimiser of Jaeckel's dispersion, for many samples from one set of rows.

The dispersion is piecewise linear, but smooth from afar, so a few Newton steps come close. Only
nearly tied residuals can then change ranks, and an exact search runs on those rows alone. If the
other rows do not keep their ranks at its end, it is repeated with more rows, and at last with all.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
from scipy import linalg

from jackreg.core.arrays import REFIT_WORKSPACE, TINY, Array, Ints, Mask, spans, squares
from jackreg.core.ranks.cutting_planes import cut_to_minimum
from jackreg.core.ranks.edge_walk import walk_to_minimum
from jackreg.core.ranks.samples import TIED, NearTies, Ranking, Samples, Search, flat_order

#: The most Newton steps before an exact search: from any start, and from the full minimiser,
#: where many slopes get one step each.
_COLD_STEPS, _WARM_STEPS = 60, 4
#: One secant step at most doubles the step length, and at most quarters it.
_SECANT_LIMITS = (0.5, 4)
#: No step is longer than this multiple of the one before.
_LONGER_STEP = 4
#: From this many slopes, walking along edges is quicker than cutting planes.
MANY_SLOPES = 13
#: The first small problem has this many rows for each slope, plus sqrt(n).
_ROWS_PER_SLOPE = 16
#: Each further small problem has this many times the rows.
_MORE_ROWS = 3
#: A small problem saves nothing unless it has less than this share of the rows.
_SMALL_SHARE = 0.4
#: Newton steps end at this many least gradients for each row of a small problem.
_GRADIENT_PER_ROW = 0.6
#: They end for a batch when this share of it is that near. The others get a further round.
_NEAR_SHARE = 0.8
#: A minimiser this many radii away is beyond a small problem's rows; for all rows, it has run away.
_SMALL_BOX, _LARGEST_BOX = 100, 1e60
#: The curvature in any direction is taken to be at least this share of the greatest, or
#: of the curvature under normal errors.
_LEAST_CURVATURE = 0.01


@dataclass(frozen=True)
class Dispersion:
    """The dispersion of any subset of some rows, as a function of a step in the slopes.

    Attributes
    ----------
    rows : the rows in the order of their residuals, since nearly sorted values sort faster
    q, resid : in that order, the design without its constant, and the residuals at a step of zero
    slopes : the columns of `q` as steps in the coordinates of the design with its constant
    scores : those of a sample of any size, with mean 0 and variance 1
    newton : the matrix that turns the direction downhill into a Newton step
    at_minimum : whether a step of zero is the minimiser for all the rows
    """

    rows: Ints
    q: Array
    resid: Array
    slopes: Array
    scores: Callable[[int], Array]
    search: Search
    newton: Array
    at_minimum: bool = False

    @classmethod
    def of(
        cls, q: Array, resid: Array, scores: Callable[[int], Array], search: Search
    ) -> "Dispersion":
        """`q` is orthonormal and spans the constant. The tie-break is in its coordinates."""
        slopes, rows = linalg.null_space(q.sum(axis=0)[None]).T, np.argsort(resid)
        tie_break = slopes @ search.tie_break
        if (length := np.linalg.norm(tie_break)) > 0:
            tie_break /= length
        search, newton = search._replace(tie_break=tie_break), search.scale * np.eye(len(slopes))
        return cls(rows, (slopes @ q[rows].T).T, resid[rows], slopes, scores, search, newton)

    def from_minimum(self) -> "Dispersion":
        """For a start at the minimum: measure the curvature, over about a standard error."""
        p, scale = self.q.shape[1], self.search.scale
        if not p:
            return self
        steps, downhill = scale * np.vstack([-np.eye(p), np.eye(p)]), []
        for span in spans(2 * p, self._batch_size):
            samples = self._samples(np.ones((len(steps[span]), len(self.q)), dtype=bool))
            downhill.append(_ranking(samples, steps[span]).downhill)
            self.search.tick()
        before, after = np.split(np.vstack(downhill), 2)
        change = (before - after) / (2 * scale)
        values, vectors = np.linalg.eigh((change + change.T) / 2)
        values = np.maximum(values, _LEAST_CURVATURE * max(values[-1], 1 / scale))
        return replace(self, newton=(vectors / values) @ vectors.T, at_minimum=True)

    def minimise(self, used: Mask) -> Array:
        """For each row of `used`, the step to the minimiser, or NaN if the search fails.

        Where the minimiser is not unique, this is the midpoint of those with the least and the
        greatest tie-break.
        """
        n, p = self.q.shape
        if not p:
            return np.zeros((len(used), 1))
        used = used.take(self.rows, axis=1)
        steps, pending = np.zeros((len(used), p)), np.arange(len(used))
        fewest = np.count_nonzero(used, axis=1).min()
        size = _ROWS_PER_SLOPE * p + int(n**0.5) + self._tied_rows
        while len(pending) and size < _SMALL_SHARE * fewest:
            steps[pending], found = self._among_near_ties(used[pending], steps[pending], size)
            pending, size = pending[~found], size * _MORE_ROWS
        for span in spans(len(pending), self._batch_size):
            some = pending[span]
            steps[some] = self._among_all(used[some], steps[some])
        return steps @ self.slopes

    def ordered_resid(self, steps: Array, used: Mask | None = None) -> Iterator[Array]:
        """The sorted residuals after each step, in batches. Those not `used` are infinite."""
        for span in spans(len(steps), self._batch_size):
            resid = (steps[span] @ -self.slopes.T) @ self.q.T
            resid += self.resid
            if used is not None:
                resid[~used[span].take(self.rows, axis=1)] = np.inf
            resid.sort(kind="stable")
            yield resid

    def medians(self, steps: Array, used: Mask) -> Array:
        """The median residual after each step, among the rows that it uses."""
        sizes = np.count_nonzero(used, axis=1)
        samples = chain.from_iterable(self.ordered_resid(steps, used))
        middles = [
            (ordered[(size - 1) // 2], ordered[size // 2])
            for ordered, size in zip(samples, sizes.tolist(), strict=True)
        ]
        return np.asarray(np.mean(middles, axis=1))

    @property
    def _batch_size(self) -> int:
        return max(REFIT_WORKSPACE // len(self.q), 1)

    @property
    def _newton_steps(self) -> int:
        n, p = self.q.shape
        if not self.at_minimum:
            return _COLD_STEPS
        # Heavy ties hold the minimiser in place, and leave nothing smooth to step on.
        return 0 if self._tied_rows > _SMALL_SHARE * n else max(_WARM_STEPS, p)

    @cached_property
    def _lengths(self) -> Array:
        return np.sqrt(squares(self.q))

    @cached_property
    def _tied_rows(self) -> int:
        """The rows in ties at the start, except for ties among copies of one row."""
        rounding = TIED * self.search.scale
        ties = np.r_[0, np.cumsum(np.diff(self.resid) > rounding)]
        differ = np.abs(np.diff(self.q @ self.search.tie_break)) > TIED
        return int(np.isin(ties, ties[1:][differ & (np.diff(ties) == 0)]).sum())

    def _samples(self, used: Mask) -> Samples:
        sizes, scores = np.count_nonzero(used, axis=1), np.zeros(used.shape)
        for size in np.unique(sizes).tolist():
            scores[sizes == size, :size] = self.scores(size)
        held = np.zeros((len(used), self.q.shape[1]))
        return Samples(self.q, np.where(used, self.resid, np.inf), scores, held)

    def _approach(self, samples: Samples, steps: Array, enough: float) -> tuple[Ranking, Array]:
        """Newton steps with a secant length, until the gradient is `enough` least gradients.

        Also returns about how far each sample is from its minimiser.
        """
        length, longest = np.ones(len(steps)), np.full(len(steps), np.inf)
        if steps.any() or not self._newton_steps:
            ranking = _ranking(samples, steps)
            order, downhill = ranking.order, ranking.downhill
        else:
            order, downhill = None, _downhill_when_sorted(samples)
        for _ in range(self._newton_steps):
            direction = downhill @ self.newton
            # A length that grew on level ground would otherwise leap from the next slope.
            norm = np.sqrt(squares(direction)) + TINY
            length = np.minimum(length * norm, longest) / norm
            longest = _LONGER_STEP * length * norm
            ranking = _ranking(samples, steps + length[:, None] * direction, order)
            before = np.sum(downhill * direction, axis=1)
            steps, order, downhill = ranking.steps, ranking.order, ranking.downhill
            remaining = np.sum(downhill * direction, axis=1) / (before + TINY)
            length /= np.clip(1 - remaining, *_SECANT_LIMITS)
            self.search.tick()
            near = squares(downhill) <= (enough * self.search.least_gradient) ** 2
            if np.count_nonzero(near) >= _NEAR_SHARE * len(near):
                break
        return ranking, length * np.abs(downhill @ self.newton).max(axis=1)

    def _among_near_ties(self, used: Mask, steps: Array, size: int) -> tuple[Array, Mask]:
        """Search among `size` rows. Returns better steps, and which of them are minimisers."""
        scale, batches = self.search.scale, list(spans(len(used), self._batch_size))
        near, radius, parts = np.empty_like(steps), np.empty(len(used)), []
        for span in batches:
            samples = self._samples(used[span])
            ranking, radius[span] = self._approach(samples, steps[span], _GRADIENT_PER_ROW * size)
            near[span] = ranking.steps
            parts.append(NearTies.of(samples, ranking, self._lengths, size, scale))
        small = Samples.joined([part.samples for part in parts])
        if self.q.shape[1] >= MANY_SLOPES:
            ends = walk_to_minimum(small, self.search)
        else:
            radius += scale * self.search.least_gradient
            ends = cut_to_minimum(small, self.search, radius, _SMALL_BOX)
        found = np.asarray(~np.isnan(ends.midpoint).any(axis=1))
        several = (ends.least != ends.greatest).any(axis=1)
        for span, part in zip(batches, parts, strict=True):
            for end, needed in ((ends.least, found), (ends.greatest, found & several)):
                which = np.flatnonzero(needed[span])
                some = span.start + which
                resid = self.resid - (near[some] + end[some]) @ self.q.T
                resid[~used[some]] = np.inf
                found[some] &= part.hold_at(resid, which, scale)
        return np.where(found[:, None], near + ends.midpoint, near), found

    def _among_all(self, used: Mask, steps: Array) -> Array:
        samples = self._samples(used)
        ranking, reach = self._approach(samples, steps, 0)
        samples, radius = samples.moved(ranking.steps), reach + self.search.scale / len(self.q)
        rest = np.full_like(steps, np.nan)
        if self.q.shape[1] >= MANY_SLOPES:
            rest = walk_to_minimum(samples, self.search).midpoint
        if len(left := np.flatnonzero(np.isnan(rest).any(axis=1))):
            ends = cut_to_minimum(samples.take(left), self.search, radius[left], _LARGEST_BOX)
            rest[left] = ends.midpoint
        return ranking.steps + rest


def _downhill_when_sorted(samples: Samples) -> Array:
    """The direction downhill at a step of zero, where the rows in use are already in order."""
    used, assigned = np.isfinite(samples.resid), np.zeros_like(samples.scores)
    for row, kept, scores in zip(assigned, used, samples.scores, strict=True):
        row[kept] = scores[: np.count_nonzero(kept)]
    return samples.downhill(assigned)


def _ranking(samples: Samples, steps: Array, before: Ints | None = None) -> Ranking:
    """Rank the residuals after these steps, starting from an order that is nearly right."""
    resid = samples.resid_after(steps)
    order = flat_order(resid) if before is None else before.take(flat_order(resid.take(before)))
    return Ranking(steps, resid, order, samples.downhill(samples.assigned(order)))
