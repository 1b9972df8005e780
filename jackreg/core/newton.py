"""Refits of generalised linear models, by Newton steps batched over the deletions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, sparse

from jackreg.core.arrays import Array, Ints, Mask, squares
from jackreg.core.iterative import SEPARATION, Refit, split_directions


@dataclass(frozen=True)
class Likelihood:
    """A model whose estimate solves Q'(weights * score(y, eta)) = 0.

    Attributes
    ----------
    eta : the linear predictor at the start, offsets included
    score : each row's derivative of the log-likelihood in eta; NaN outside the model's domain
    information : each row's expected curvature
    escape : +1 or -1 for a row that is fitted ever better as eta runs that way, and else 0
    copies : the full sample's frequency weights
    """

    q: Array
    y: Array
    eta: Array
    weights: Array
    copies: Array
    escape: Ints
    score: Callable[[Array, Array], Array]
    information: Callable[[Array], Array]
    tolerance: float

    @property
    def batch_size(self) -> int:
        return max(2**16 // max(len(self.q), int(self.q.shape[1]) ** 2), 1)

    def working_weights(self) -> Array:
        return self.weights * self.copies * self.information(self.eta)

    def _curvature(self, y: Array, eta: Array) -> Array:
        """The observed curvature by a central difference, which sets only the speed."""
        width = 1e-5 * (np.abs(eta) + 1e-3 * np.abs(eta).mean() + 1e-100)
        return np.asarray((self.score(y, eta - width) - self.score(y, eta + width)) / (2 * width))

    @cached_property
    def _start(self) -> tuple[Array, Array, Array, float]:
        with np.errstate(all="ignore"):
            scores = self.weights * self.score(self.y, self.eta)
            curvature = self.weights * self._curvature(self.y, self.eta)
        hessian = (self.q.T * (curvature * self.copies)) @ self.q
        # Steps are resolved to a tiny share of the standard error, or to rounding error.
        spread = np.linalg.norm(np.linalg.lstsq(hessian, self.q.T * scores, rcond=None)[0])
        limit = 1e-10 * spread / len(hessian) ** 0.5 + 1e-14 * np.linalg.norm(self.eta)
        return scores, curvature, hessian, float(limit)

    def solve_many(self, copies: Array) -> list[Refit]:
        """Step with each deletion's Hessian at the start. Stragglers get full Newton steps."""
        scores, curvature, hessian, limit = self._start
        q, rank = self.q, self.q.shape[1]
        hessians = np.repeat(hessian[None], len(copies), axis=0)
        for own, removed in zip(hessians, self.copies - copies, strict=True):
            rows = np.flatnonzero(removed)
            own -= (q[rows].T * (curvature[rows] * removed[rows])) @ q[rows]
        done = np.zeros(len(copies), dtype=bool)
        steps = np.zeros((len(copies), rank))
        with np.errstate(all="ignore"):
            values = np.linalg.eigvalsh(np.nan_to_num(hessians))
            todo = np.flatnonzero(values[:, 0] > 1e-10 * values[:, -1])
            inverses, weights = np.linalg.inv(hessians[todo]), copies[todo] * self.weights
            gradient, last = (copies[todo] * scores) @ q, np.full(len(todo), np.inf)
            for turn in range(30):
                move = (inverses @ gradient[:, :, None])[:, :, 0]
                steps[todo] += move
                size = np.sqrt(squares(move))
                # The error left after a step is about its size times the rate of convergence.
                settled = size * (np.minimum(4 * size / last, 1) if turn > 1 else 1) <= limit
                done[todo[settled]] = True
                going = ~settled & (size < 0.7 * last)
                if not going.any():
                    break
                if not going.all():
                    todo, inverses, weights = todo[going], inverses[going], weights[going]
                last = size[going]
                gradient = (weights * self.score(self.y, steps[todo] @ q.T + self.eta)) @ q
        none = np.zeros((0, rank))
        return [
            Refit(step, none) if converged else self.solve(row)
            for step, converged, row in zip(steps, done, copies, strict=True)
        ]

    def solve(self, copies: Array) -> Refit:
        """Fit one sample. Under separation, what has a finite limit gets that limit."""
        used = copies > 0
        known, lost = split_directions(self.q[used], self.tolerance)
        step, saturated = self._newton(copies * used, known)
        if step is None or saturated:
            separated = self._separated(used)
            if separated.any():
                known, lost = split_directions(self.q[used & ~separated], self.tolerance)
                step = self._newton(copies * ~separated, known)[0]
                if step is None:
                    return Refit.failed(self.q.shape[1])._replace(trouble=SEPARATION)
                return Refit(step, lost, SEPARATION)
        return Refit.failed(self.q.shape[1]) if step is None else Refit(step, lost)

    def _newton(self, copies: Array, known: Array) -> tuple[Array | None, bool]:
        """The step, or None; and whether a row that could escape is fitted almost exactly."""
        used = copies > 0
        q, y, eta = self.q[used] @ known.T, self.y[used], self.eta[used]
        weights, step = (self.weights * copies)[used], np.zeros(len(known))
        if not len(known):
            return step @ known, False
        with np.errstate(all="ignore"):
            gradient = (weights * self.score(y, eta)) @ q
            for _ in range(100):
                hessian = (q.T * (weights * self._curvature(y, eta))) @ q
                if not (np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 0):
                    hessian = (q.T * (weights * self.information(eta))) @ q
                try:
                    move = np.linalg.solve(hessian, gradient)
                except np.linalg.LinAlgError:
                    break
                if (
                    np.linalg.norm(move)
                    <= 1e-11 * (np.linalg.norm(eta) + np.linalg.norm(step)) + self._start[3]
                ):
                    near = np.abs(self.score(y, eta))[self.escape[used] != 0] < 1e-7
                    return (step + move) @ known, bool(near.any())
                # Halve a step that leaves the domain or overshoots the maximum along its line.
                for _ in range(50):
                    ahead = (weights * self.score(y, eta + q @ move)) @ q
                    if ahead @ move > -0.5 * (gradient @ move):
                        break
                    move /= 2
                else:
                    break
                step, eta, gradient = step + move, eta + q @ move, ahead
        return None, False

    def _separated(self, used: Mask) -> Mask:
        """The largest set of rows that some direction fits perfectly: a linear programme."""
        free, fixed = used & (self.escape != 0), used & (self.escape == 0)
        separated = np.zeros(len(used), dtype=bool)
        directions = split_directions(self.q[fixed], self.tolerance)[1]
        if not (free.any() and len(directions)):
            return separated
        margins = self.escape[free, None] * (self.q[free] @ directions.T) * len(used) ** 0.5
        margins[np.abs(margins) < self.tolerance] = 0
        rows, width = margins.shape
        answer = optimize.linprog(
            np.r_[np.zeros(width), -np.ones(rows)],
            A_ub=sparse.hstack([sparse.csr_matrix(-margins), sparse.identity(rows)]),
            b_ub=np.zeros(rows),
            bounds=[(-1e6, 1e6)] * width + [(0, 1)] * rows,
        )
        if answer.success:
            separated[free] = answer.x[width:] > 0.5
        return separated
