"""Refits of robust linear models, by reweighted least squares from a warm start."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jackreg.core.arrays import Array
from jackreg.core.iterative import Refit, split_directions


@dataclass(frozen=True)
class Reweighting:
    """An M-estimator whose scale is estimated along with it.

    Attributes
    ----------
    resid : the residuals at the start
    weights : the weight of each standardised residual
    scale : the scale, from the residuals and their degrees of freedom
    """

    q: Array
    resid: Array
    weights: Callable[[Array], Array]
    scale: Callable[[Array, int], float]
    tolerance: float
    batch_size: int = 16

    def working_weights(self) -> Array:
        return self.weights(self.resid / self.scale(self.resid, len(self.q) - self.q.shape[1]))

    def solve_many(self, copies: Array) -> list[Refit]:
        return [self.solve(row) for row in copies]

    def solve(self, copies: Array) -> Refit:
        used = copies > 0
        known, lost = split_directions(self.q[used], self.tolerance)
        q, resid, step = self.q[used] @ known.T, self.resid[used], np.zeros(len(known))
        for turn in range(1000):
            scale = self.scale(resid, len(q) - len(known))
            if not scale > 0:
                break
            weighted = q.T * self.weights(resid / scale)
            try:
                move = np.linalg.solve(weighted @ q, weighted @ resid)
            except np.linalg.LinAlgError:
                break
            # Half steps break the cycles that a median scale can cause.
            move /= 1 if turn < 100 else 2
            step, resid = step + move, resid - q @ move
            if np.linalg.norm(move) <= 1e-11 * scale:
                return Refit(step @ known, lost)
        return Refit.failed(self.q.shape[1])
