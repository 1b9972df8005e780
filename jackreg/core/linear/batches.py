"""Batches of units in the orthonormal basis, each solved in its smallest form.

For a unit with rows Q_g and residuals R_g, let M = I - Q_g'Q_g. Deleting it moves the estimate
by the step -M^-1 Q_g'R_g (in coordinates), and its inflation is B = M^-1 - I.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import WORKSPACE, Array, Ints, Mask, spans, squares
from jackreg.core.linear.least_squares import Solution
from jackreg.core.rows import Block, Rows

#: Dividing by the root of an eigenvalue above this leaves an error of 1e-12 at most.
_CLEAR_EIGENVALUE = 1e-8
#: Groups are batched by this times the log of their size, so padding adds under 14%.
_CLASSES_PER_LOG = 8


class Spectrum(NamedTuple):
    """One unit's Q_g'Q_g = sum of f f' over the rows f of `components`, which are orthogonal.

    `scores` splits its score Q_g'R_g along the same directions.
    """

    unit: int
    components: Array
    scores: Array


@dataclass
class SingleRows:
    """Units of one row. `q` is rank x units."""

    units: Ints
    q: Array
    resid: Array
    leverage: Array

    @classmethod
    def of(cls, solution: Solution, block: Block) -> "SingleRows":
        q, resid = solution.project(block.x, block.y)
        return cls(block.units, q, resid, squares(q.T))

    def take(self, index: slice | Mask) -> "SingleRows":
        return SingleRows(
            self.units[index], self.q[:, index], self.resid[index], self.leverage[index]
        )

    def steps(self, damping: float = 0, *, overwrite_q: bool = False) -> Array:
        """Units x rank: the steps, times (1 - leverage)^damping.

        `overwrite_q` is quicker, and leaves the batch unfit for further use.
        """
        if damping:
            factors = -self.resid / (1 - self.leverage) ** (1 - damping)
        else:
            factors = self.resid / (self.leverage - 1)
        return np.multiply(self.q, factors, out=self.q if overwrite_q else None).T

    def inflations(self, vectors: Array) -> Array:
        """Vectors x rank x units: B v."""
        return (vectors @ self.q / (1 - self.leverage))[:, None, :] * self.q

    def shares(self, vectors: Array) -> Array:
        """Units x vectors: v'Q_g'Q_g v."""
        images = vectors @ self.q
        return np.asarray(np.square(images, out=images).T)

    def spectrum(self, i: int) -> Spectrum:
        component = self.q[None, :, i].copy()
        return Spectrum(int(self.units[i]), component, component * self.resid[i])


@dataclass
class SmallGroups:
    """Groups with fewer rows than coefficients. `q` is units x rows x rank, padded with zeros."""

    units: Ints
    q: Array
    resid: Array

    @cached_property
    def leverage(self) -> Array:
        return np.asarray(np.einsum("gij,gij->g", self.q, self.q))

    def take(self, index: slice | Mask) -> "SmallGroups":
        return SmallGroups(self.units[index], self.q[index], self.resid[index])

    def _solve(self, right: Array) -> Array:
        across = self.q.swapaxes(1, 2)
        return across @ np.linalg.solve(np.eye(self.q.shape[1]) - self.q @ across, right)

    def steps(self) -> Array:
        return -self._solve(self.resid[:, :, None])[:, :, 0]

    def inflations(self, vectors: Array) -> Array:
        return self._solve(self.q @ vectors.T).T

    def shares(self, vectors: Array) -> Array:
        return np.asarray(np.square(self.q @ vectors.T).sum(axis=1))

    def spectrum(self, i: int) -> Spectrum:
        rotation = np.linalg.eigh(self.q[i] @ self.q[i].T)[1].T
        components = rotation @ self.q[i]
        return Spectrum(
            int(self.units[i]), components, components * (rotation @ self.resid[i])[:, None]
        )


@dataclass
class LargeGroups:
    """Groups known by Q_g'Q_g and Q_g'R_g."""

    units: Ints
    gram: Array
    score: Array

    @cached_property
    def leverage(self) -> Array:
        return np.asarray(np.trace(self.gram, axis1=1, axis2=2))

    def take(self, index: slice | Mask) -> "LargeGroups":
        return LargeGroups(self.units[index], self.gram[index], self.score[index])

    def _solve(self, right: Array) -> Array:
        return np.linalg.solve(np.eye(self.gram.shape[1]) - self.gram, right)

    def steps(self) -> Array:
        return -self._solve(self.score[:, :, None])[:, :, 0]

    def inflations(self, vectors: Array) -> Array:
        return self._solve(self.gram @ vectors.T).T

    def shares(self, vectors: Array) -> Array:
        return np.asarray(np.einsum("gik,ki->gk", self.gram @ vectors.T, vectors))

    def spectrum(self, i: int) -> Spectrum:
        values, vectors = np.linalg.eigh(self.gram[i])
        components = (vectors * np.sqrt(np.maximum(values, 0))).T
        # A product with the gram keeps the digits of an axis on which the group is tiny.
        clear = values > _CLEAR_EIGENVALUE
        components[clear] = vectors.T[clear] @ self.gram[i] / np.sqrt(values[clear, None])
        return Spectrum(int(self.units[i]), components, (vectors * (self.score[i] @ vectors)).T)


Batch = SingleRows | SmallGroups | LargeGroups


class SizeClass(NamedTuple):
    """Groups of like row counts. The rows of the i-th are `order[starts[i]:][:counts[i]]`."""

    units: Ints
    starts: Ints
    counts: Ints
    order: Ints

    @property
    def longest(self) -> int:
        return int(self.counts.max())

    def padded(self, members: slice, rows: slice | None = None) -> tuple[Ints, Mask]:
        """Members x rows: the position of each row, and whether it is not padding."""
        within = np.arange(self.longest) if rows is None else np.arange(rows.start, rows.stop)
        positions = self.order.take(self.starts[members, None] + within, mode="clip")
        return positions, within < self.counts[members, None]


def size_classes(codes: Ints) -> Iterator[SizeClass]:
    counts = np.bincount(codes)
    order = np.argsort(codes.astype(np.min_scalar_type(len(counts))), kind="stable")
    starts, present = np.cumsum(counts) - counts, np.flatnonzero(counts)
    classes = np.ceil(_CLASSES_PER_LOG * np.log(counts[present]))
    for value in np.unique(classes):
        units = present[classes == value]
        yield SizeClass(units, starts[units], counts[units], order)


def group_batches(
    rows: Rows, solution: Solution, size: int = 0, *, as_moments: bool = False
) -> Iterator[SmallGroups | LargeGroups]:
    """The groups in `rows.codes`, at most `size` at a time, in batches of like row counts."""
    assert rows.codes is not None
    rank = solution.rank

    def gather(positions: Ints, real: Mask) -> tuple[Array, Array]:
        q, resid = solution.project(*rows.weighted(positions.ravel()))
        q[:, np.flatnonzero(~real)] = 0
        return q.T.reshape(len(real), -1, rank), resid.reshape(len(real), -1)

    for sized in size_classes(rows.codes):
        longest = sized.longest
        small = longest < rank and not as_moments
        fitting = max(WORKSPACE // (rank * (longest if small else max(longest, rank))), 1)
        for span in spans(len(sized.units), min(size or fitting, fitting)):
            units = sized.units[span]
            if small:
                yield SmallGroups(units, *gather(*sized.padded(span)))
                continue
            gram, score = np.zeros((len(units), rank, rank)), np.zeros((len(units), rank))
            for part in spans(longest, max(WORKSPACE // rank, rank)):
                q, resid = gather(*sized.padded(span, part))
                gram += q.swapaxes(1, 2) @ q
                score += (resid[:, None, :] @ q)[:, 0]
            yield LargeGroups(units, gram, score)


def join_groups(*parts: LargeGroups) -> LargeGroups:
    """Add up the moments of groups whose rows lie in several places."""
    units = np.unique(np.concatenate([part.units for part in parts]))
    rank = parts[0].gram.shape[1]
    whole = LargeGroups(units, np.zeros((len(units), rank, rank)), np.zeros((len(units), rank)))
    for part in parts:
        where = np.searchsorted(units, part.units)
        whole.gram[where] += part.gram
        whole.score[where] += part.score
    return whole


def leverages(rows: Rows, solution: Solution) -> Array:
    """The diagonal of the hat matrix."""
    return np.concatenate([squares(solution.project(b.x, b.y)[0].T) for b in rows.blocks()])
