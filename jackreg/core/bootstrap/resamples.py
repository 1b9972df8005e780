"""Bootstrap resamples, and least squares on batches of them."""

from dataclasses import dataclass

import numpy as np

from jackreg.core.arrays import WORKSPACE, Array, Ints, spans
from jackreg.core.linear.influence import RowEffects
from jackreg.core.linear.least_squares import ZeroDesignError, solve
from jackreg.core.rows import Rows
from jackreg.core.subsets.updates import needs_refits

#: A resample of an ill-conditioned design is refitted if it keeps less than this of a direction.
_DOUBTFUL = 1e-6
#: Up to this many indices are stored, in at most 64 MiB. More are drawn again when needed.
_STORED_INDICES = 2**24


@dataclass(frozen=True)
class Resamples:
    """`count` resamples of `n` units: the `stored` ones, or else replayed from `seed`."""

    n: int
    count: int
    seed: int
    stored: Ints | None

    @classmethod
    def drawn(cls, n: int, count: int, seed: int) -> "Resamples":
        """Stored if they are small enough."""
        replayed = cls(n, count, seed, None)
        if n * count > _STORED_INDICES:
            return replayed
        return cls(n, count, seed, replayed.take(slice(0, count)).astype(np.min_scalar_type(n)))

    def take(self, span: slice) -> Ints:
        if self.stored is not None:
            return self.stored[span].astype(np.intp)
        indices = np.empty((span.stop - span.start, self.n), dtype=np.intp)
        for b, row in enumerate(indices, span.start):
            row[:] = np.random.default_rng([self.seed, b]).integers(self.n, size=self.n)
        return indices

    def copies(self, span: slice) -> Ints:
        """Resamples x units: how often each unit is drawn."""
        indices = self.take(span)
        flat = indices + self.n * np.arange(len(indices))[:, None]
        return np.bincount(flat.ravel(), minlength=len(indices) * self.n).reshape(-1, self.n)

    def absences(self) -> Ints:
        """Resamples x units, eight to a byte: whether the resample lacks the unit."""
        batches = spans(self.count, WORKSPACE // self.n)
        return np.vstack([np.packbits(self.copies(span) == 0, axis=1) for span in batches])


def least_squares_shifts(rows: Rows, effects: RowEffects, copies: Ints) -> Array:
    """b* - b for each row of `copies`, and NaN for what a resample cannot estimate."""
    fit, weighted = effects.solution, effects.q.T * copies[:, None, :]
    values, vectors = np.linalg.eigh(weighted @ effects.q)
    lost = values <= fit.zero_eigenvalue * np.maximum(values[:, -1:], 1)
    scores = ((weighted @ effects.resid)[:, None, :] @ vectors)[:, 0]
    steps = (vectors @ (scores / np.where(lost, np.inf, values))[:, :, None])[:, :, 0]
    resample, direction = np.nonzero(lost)
    losing = fit.estimable.losing(vectors[resample, :, direction], resample)
    shifts = losing.blank(steps @ fit.basis.T, np.arange(len(copies)))
    if needs_refits(fit, effects.q):
        for b in np.flatnonzero(lost[:, 0] | (values[:, 0] <= _DOUBTFUL)):
            shifts[b] = _refit(rows, copies[b]) - fit.params
    return shifts


def _refit(rows: Rows, copies: Ints) -> Array:
    drawn = np.flatnonzero(copies)
    try:
        fit = solve(Rows(*rows.weighted(drawn), np.sqrt(copies[drawn])))
    except ZeroDesignError:
        return np.full(rows.x.shape[1], np.nan)
    return np.where(fit.estimable.is_aliased(), np.nan, fit.params)
