"""Rank regression as a problem that the shared loop can refit, and its intercept's error."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, stats

from jackreg.core.arrays import Array, Ints, squares
from jackreg.core.coordinates import holds_every_direction, without_dust
from jackreg.core.deletions import Deletions
from jackreg.core.dispersion import Samples, minimise
from jackreg.core.heavy import HEAVY
from jackreg.core.iterative import Refit
from jackreg.core.least_squares import Solution
from jackreg.core.rank_location import Scores
from jackreg.core.remainder import refit_remainder
from jackreg.core.rows import Rows


def standard_scores(scores: Scores, n: int) -> Array:
    values = scores(n)
    return np.asarray(values / (np.sqrt(squares(values) / (n + 1)) or 1))


def _spread(resid: Array) -> float:
    gaps = np.abs(resid - np.median(resid))
    return float(1.5 * np.median(gaps) or gaps.mean() or 1)


@dataclass(frozen=True)
class RankProblem:
    """Slopes that minimise the dispersion, and the median residual as the intercept.

    Attributes
    ----------
    q : the orthonormal design, which spans the constant
    resid : the residuals at the start
    tilt : in coordinates, the weighted sum of slopes that settles a tie between minimisers
    rows, design, params : the data, their factorisation, and the start
    """

    q: Array
    resid: Array
    scores: Scores
    tilt: Array
    rows: Rows
    design: Solution
    params: Array
    turns: int = 4

    @classmethod
    def at(
        cls, x: Array, y: Array, params: Array, design: Solution, scores: Scores
    ) -> "RankProblem":
        weights = np.sqrt(np.arange(x.shape[1]) + np.pi) * x.std(axis=0)
        q = design.project(x, y)[0].T
        return cls(q, y - x @ params, scores, weights @ design.basis, Rows(x, y), design, params)

    @property
    def batch_size(self) -> int:
        return max(2**16 // len(self.q), 1)

    @property
    def level(self) -> Array:
        """The step that adds 1 to every fitted value."""
        return np.asarray(self.q.sum(axis=0))

    def solve_many(self, copies: Array) -> list[Refit]:
        slopes, lost = linalg.null_space(self.level[None]).T, np.zeros((0, len(self.tilt)))
        order = np.argsort(self.resid)  # Nearly sorted residuals sort faster.
        q, used, n = self.q[order] @ slopes.T, copies[:, order] > 0, len(order)
        sizes = used.sum(axis=1)
        by_size = {
            m: np.pad(standard_scores(self.scores, m), (0, n - m)) for m in set(sizes.tolist())
        }
        scores = np.array([by_size[size] for size in sizes.tolist()])
        samples = Samples(
            q, np.tile(self.resid[order], (len(used), 1)), np.where(used, 0, np.inf), scores
        )
        steps = minimise(samples, slopes @ self.tilt, _spread(self.resid), self.turns)
        return [
            Refit.failed(len(self.tilt))
            if np.isnan(step).any()
            else Refit(step @ slopes + np.median(resid[own]) * self.level, lost)
            for step, resid, own in zip(steps, samples.moved(steps).resid, used, strict=True)
        ]

    def solve(self, copies: Array) -> Refit:
        used = copies > 0
        if holds_every_direction(self.q[used]):
            return self.solve_many(copies[None])[0]
        x, y = without_dust(self.rows.x[used], self.design), self.rows.y[used]
        rest = refit_remainder(Rows(x, y), self.design)
        params = None if rest.fit is None else fit_ranks(x, y, rest.fit, self.scores)
        if params is None:
            return Refit.failed(len(self.tilt))
        return Refit(self.design.factor @ (params - self.params), rest.lost, null=rest.null)

    def with_smooth_intercept(self, deletions: Deletions, codes: Ints | None) -> Deletions:
        """Replace each deletion's jump of the median by the median's linear influence.

        The delete-one jackknife of a median is inconsistent. Its influence is tau sign(e) less
        the slopes' effect, and tau comes from a delete-d jackknife, which is consistent.
        """
        n, rank = self.q.shape
        level, rounding = self.level, 1e-9 * _spread(self.resid)
        signs = np.sign(self.resid) * (np.abs(self.resid) > rounding)
        tau = (n * median_variance(self.resid) * n / (n - rank) * n / max(squares(signs), 1)) ** 0.5
        units = np.arange(n) if codes is None else codes
        own = -tau * np.bincount(units, signs) / (n - np.bincount(units))
        # The median responds to the slopes through the rows whose residuals lie near it.
        gaps = np.abs(self.resid)
        near = gaps <= np.quantile(gaps, n**-0.2) + rounding
        moves = deletions.steps @ self.q[near].mean(axis=0)
        # Without an extreme row, the fit can pass any distance from it, and the rest do not care.
        for unit in np.unique(units[near & (squares(self.q) > HEAVY)]):
            if (others := near & (units != unit)).any():
                moves[unit] = deletions.steps[unit] @ self.q[others].mean(axis=0)
        steps = deletions.steps + np.outer(own - moves, level)
        return replace(deletions, steps=steps)


def kept_for_median(n: int) -> int:
    """The odd number of residuals that the intercept's delete-d jackknife keeps."""
    return max(2 * int(n**0.6 / 2) + 1, 3) if n > 3 else 1


def median_variance(values: Array) -> float:
    """The exact delete-d jackknife variance of the median, from the hypergeometric law."""
    n, kept = len(values), kept_for_median(len(values))
    chance = stats.nhypergeom.pmf(np.arange(n) - kept // 2, n, n - kept, kept // 2 + 1)
    ordered = np.sort(values)
    return float(kept / (n - kept) * chance @ (ordered - chance @ ordered) ** 2)


def fit_ranks(x: Array, y: Array, design: Solution, scores: Scores) -> Array | None:
    """The full-sample estimate. A second solve recovers the digits that outliers cost the first."""
    params = design.params
    for turns in (60, 4):
        problem = replace(RankProblem.at(x, y, params, design, scores), turns=turns)
        found = problem.solve_many(np.ones((1, len(y))))[0]
        if found.trouble:
            return None
        params = params + design.basis @ found.step
    return params
