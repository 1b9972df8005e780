"""Links that let a mean reach the edge of its range, as the log link lets a probability reach 1.

A row whose response lies on that edge is fitted best there. The likelihood is then maximised
subject to a linear inequality for each such row.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from jackreg.core.arrays import Array, Ints, Mask, squares


class Edges(NamedTuple):
    """For each row, the linear predictor at its edge, and the side: +1 above, -1 below, 0 none."""

    eta: Array
    side: Ints

    def take(self, rows: Mask) -> "Edges":
        return Edges(self.eta[rows], self.side[rows])

    def slack(self, eta: Array) -> Array:
        """How far each row is inside its edge."""
        return np.where(self.side == 0, np.inf, self.side * (self.eta - eta))

    def inside(self, eta: Array, margin: float) -> Array:
        """`eta`, moved where need be to lie `margin` inside the edges."""
        return np.where(self.slack(eta) < margin, self.eta - self.side * margin, eta)

    def confine(self, move: Array, hessian: Array, q: Array, eta: Array) -> Array:
        """The move nearest to `move`, as `hessian` measures it, that takes no row past its edge.

        This is Lawson and Hanson's least-distance problem, solved by non-negative least squares.
        """
        bounded = self.side != 0
        outward = self.side[bounded, None] * q[bounded]
        excess = outward @ move - self.slack(eta)[bounded]
        if not np.any(excess > 0):
            return move
        root = np.linalg.inv(np.linalg.cholesky(hessian))
        normals = outward @ root.T
        lengths = np.sqrt(squares(normals))
        normals, excess = normals[lengths > 0], excess[lengths > 0]
        lengths = lengths[lengths > 0]
        distances = excess / lengths
        farthest = distances.max(initial=0)
        if not farthest:
            return move
        table = np.vstack([-normals.T / lengths, distances / farthest])
        table /= np.sqrt(squares(table.T))
        target = np.eye(len(table))[-1]
        resid = table @ optimize.nnls(table, target)[0] - target
        return np.asarray(move - farthest * (resid[:-1] / resid[-1]) @ root)
