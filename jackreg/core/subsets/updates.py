"""Deleting several rows at once, by updates in the orthonormal basis.

For deleted rows D with the hat block H_DD, the volume |I - H_DD| is the share of |X'X| that the
other rows keep, and the step is -Q_D'(I - H_DD)^-1 R_D.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import Array, Ints, Mask, spans, squares
from jackreg.core.linear.high_leverage import HEAVY
from jackreg.core.linear.least_squares import Solution, orthonormal
from jackreg.core.linear.remainder import Remainder, refit_remainder
from jackreg.core.rows import Rows

#: Below this volume or eigenvalue, an update may have lost most of its digits.
_DOUBTFUL = 1e-6
#: The refits that are kept for reuse hold at most this many numbers at each depth.
_KEPT_NUMBERS = 2**24
#: The rows and columns of a tile of the hat matrix, whose temporary arrays then fit in the cache.
_TILE_ROWS, _TILE_COLUMNS = 64, 512


class Deleted(NamedTuple):
    """The volume and the step of each subset. Both are 0 where rank is lost."""

    volumes: Array
    steps: Array

    @classmethod
    def of(cls, volumes: Array, steps: Array) -> "Deleted":
        return cls(volumes, np.where(volumes[:, None] > 0, steps, 0))


def needs_refits(solution: Solution, q: Array) -> bool:
    """Whether deleting several rows can leave so little of a direction that it looks lost."""
    one_minus_w = 1 - squares(q)
    nearly_singular = (solution.zero_eigenvalue < one_minus_w) & (one_minus_w < 1 - HEAVY)
    return not solution.is_well_conditioned or bool(nearly_singular.any())


@dataclass
class Updates:
    """A fit from which subsets of rows can be deleted.

    Attributes
    ----------
    tolerance : an eigenvalue of I - H_DD below this is lost rank
    rows, solution : given if `needs_refits`, since that rule then fails. A doubtful subset
        is then deleted from a refit without its row of highest leverage.
    """

    q: Array
    resid: Array
    tolerance: float
    rows: Rows | None = None
    solution: Solution | None = None
    _refits: dict[int, tuple[Remainder, "Updates | None"]] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: Rows, solution: Solution, q: Array, resid: Array) -> "Updates":
        if not needs_refits(solution, q):
            return cls(q, resid, solution.zero_eigenvalue)
        return cls(q, resid, solution.zero_eigenvalue, rows, solution)

    def delete(self, deleted: Ints) -> Deleted:
        """Delete the subset in each row of `deleted`."""
        (n, rank), d = self.q.shape, deleted.shape[1]
        from_kept = 2 * d > n
        rows = self._kept(deleted) if from_kept else deleted
        q, resid = self.q.take(rows, axis=0), self.resid[rows][:, :, None]
        across = q.swapaxes(1, 2)
        # The smallest of three equivalent systems.
        by_rows = not from_kept and d < rank
        system, right = (q @ across, resid) if by_rows else (across @ q, across @ resid)
        eye = np.eye(system.shape[1])
        if not from_kept:
            system = eye - system
        volumes = np.linalg.det(system)
        # No eigenvalue exceeds 1, so only a small determinant can hide a zero one.
        small = np.flatnonzero(volumes < _DOUBTFUL)
        limit = self.tolerance if self.rows is None else max(self.tolerance, _DOUBTFUL)
        unsolved = small[np.linalg.eigvalsh(system[small])[:, 0] <= limit]
        system[unsolved], right[unsolved], volumes[unsolved] = eye, 0, 0
        solved = np.linalg.solve(system, right)
        steps = (across @ solved if by_rows else solved)[:, :, 0]
        if not from_kept:
            steps = -steps
        if self.rows is not None and len(unsolved):
            settle = self._by_literal_refits if from_kept else self._by_steps
            volumes[unsolved], steps[unsolved] = settle(deleted[unsolved])
        return Deleted(volumes, steps)

    def _kept(self, deleted: Ints) -> Ints:
        kept = np.ones((len(deleted), len(self.q)), dtype=bool)
        np.put_along_axis(kept, deleted, False, axis=1)
        return np.nonzero(kept)[1].reshape(len(deleted), -1)

    def _refit(self, kept: Ints) -> tuple[Rows, Remainder]:
        assert self.rows is not None
        assert self.solution is not None
        rows = Rows(*self.rows.weighted(kept))
        return rows, refit_remainder(rows, self.solution)

    def _by_literal_refits(self, deleted: Ints) -> Deleted:
        refits = [self._refit(kept)[1] for kept in self._kept(deleted)]
        volumes = np.array([refit.volume for refit in refits])
        return Deleted.of(volumes, np.array([refit.step for refit in refits]))

    def _without(self, row: int) -> tuple[Remainder, "Updates | None"]:
        if row not in self._refits:
            if len(self._refits) * self.q.size > _KEPT_NUMBERS:
                self._refits.popitem()
            rows, refit = self._refit(np.delete(np.arange(len(self.q)), row))
            rest = None
            if refit.fit is not None and not len(refit.lost):
                rest = Updates.of(rows, refit.fit, *orthonormal(rows, refit.fit))
            self._refits[row] = refit, rest
        return self._refits[row]

    def _by_steps(self, deleted: Ints) -> Deleted:
        """Refit without each subset's row of highest leverage, and delete the others from that."""
        volumes, steps = np.zeros(len(deleted)), np.zeros((len(deleted), self.q.shape[1]))
        highest = deleted[np.arange(len(deleted)), squares(self.q[deleted]).argmax(axis=1)]
        for row in np.unique(highest).tolist():
            refit, rest = self._without(row)
            if rest is None:
                continue
            subsets = highest == row
            volumes[subsets], steps[subsets] = refit.volume, refit.step
            if deleted.shape[1] > 1:
                others = deleted[subsets][deleted[subsets] != row].reshape(-1, deleted.shape[1] - 1)
                further_volumes, further_steps = rest.delete(others - (others > row))
                volumes[subsets] *= further_volumes
                steps[subsets] += further_steps @ refit.embedding.T
        return Deleted.of(volumes, steps)

    def pair_sum(self) -> Array:
        """The sum of volume x s s' over the steps s of all pairs, from tiles of the hat matrix.

        Deleting i and j gives the step -(a_ij q_i + a_ji q_j) / D_ij, with
        a_ij = (1 - w_j) R_i + H_ij R_j and D_ij = (1 - w_i)(1 - w_j) - H_ij^2.
        """
        q, resid = self.q, self.resid
        n, rank = q.shape
        one_minus_w = 1 - squares(q)
        diagonal, mixed, doubtful = np.zeros(n), np.zeros((rank, rank)), np.zeros((rank, rank))
        for i in spans(n, _TILE_ROWS):
            for tile in spans(n - i.start, _TILE_COLUMNS):
                j = slice(i.start + tile.start, i.start + tile.stop)
                hat = q[i] @ q[j].T
                volume = one_minus_w[i, None] * one_minus_w[j] - hat * hat
                if tile.start == 0:
                    volume[np.tril_indices(len(volume))] = np.inf
                if self.rows is None:
                    volume[volume <= self.tolerance] = np.inf
                elif (unsolved := volume <= max(self.tolerance, _DOUBTFUL)).any():
                    doubtful += self._doubtful_pair_sum(unsolved, i.start, j.start)
                    volume[unsolved] = np.inf
                a_ij = resid[i, None] * one_minus_w[j] + hat * resid[j]
                a_ji = one_minus_w[i, None] * resid[j] + hat * resid[i, None]
                scaled = a_ij / volume
                diagonal[i] += np.einsum("ij,ij->i", scaled, a_ij)
                diagonal[j] += np.einsum("ij,ij->j", a_ji / volume, a_ji)
                mixed += q[i].T @ ((scaled * a_ji) @ q[j])
        return (q.T * diagonal) @ q + mixed + mixed.T + doubtful

    def _doubtful_pair_sum(self, tile: Mask, first_row: int, first_column: int) -> Array:
        volumes, steps = self._by_steps(np.argwhere(tile) + np.array([first_row, first_column]))
        return (steps.T * volumes) @ steps
