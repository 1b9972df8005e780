"""Links that let a mean reach the edge of its range, as the log link lets a probability reach 1.

A row whose response lies on that edge is fitted best there. The likelihood is then maximised
subject to a linear inequality for each such row.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from jackreg.core.arrays import Array, Ints, Mask, squares

#: A row with a smaller share of its length along a face is held on its edge by that face.
_ACROSS = 1e-9


class Face(NamedTuple):
    """The edges that hold an estimate back.

    Attributes
    ----------
    rows : independent rows on their edges, whose pull balances the score
    multipliers : the pull of each, which is positive
    duals : for each, a column that takes a score to its multiplier
    directions : orthonormal columns, along which these rows stay on their edges
    held : all the rows that stay on their edges with them
    """

    rows: Ints
    multipliers: Array
    duals: Array
    directions: Array
    held: Mask


class Edges(NamedTuple):
    """For each row, the linear predictor at its edge, and the side: +1 above, -1 below, 0 none."""

    eta: Array
    side: Ints

    def take(self, rows: Mask | Ints | slice) -> "Edges":
        return Edges(self.eta[rows], self.side[rows])

    def slack(self, eta: Array) -> Array:
        """How far each row is inside its edge."""
        return np.where(self.side == 0, np.inf, self.side * (self.eta - eta))

    def inside(self, eta: Array, margin: float) -> Array:
        """`eta`, moved where need be to lie `margin` inside the edges."""
        return np.where(self.slack(eta) < margin, self.eta - self.side * margin, eta)

    def face(self, q: Array, eta: Array, scores: Array, margin: float) -> Face | None:
        """The face of the rows within `margin` of their edges, or None if none of them pulls."""
        on_edge = np.flatnonzero(self.slack(eta) <= margin)
        if not len(on_edge):
            return None
        outward = self.side[on_edge, None] * q[on_edge]
        try:
            multipliers = optimize.nnls(outward.T, scores @ q)[0]
        except (ValueError, RuntimeError):  # A score that is not finite, or edges that conflict.
            return None
        if not (pulling := multipliers > _ACROSS * multipliers.max()).any():
            return None
        directions, held = linalg.null_space(outward[pulling]), np.zeros(len(eta), dtype=bool)
        held[on_edge] = squares(outward @ directions) <= _ACROSS**2 * squares(outward)
        duals = np.linalg.pinv(outward[pulling])
        return Face(on_edge[pulling], multipliers[pulling], duals, directions, held)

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
