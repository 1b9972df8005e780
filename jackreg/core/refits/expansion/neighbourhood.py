"""A likelihood near its maximum, in the coordinates that make its Hessian the identity."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jackreg.core.arrays import Array, Ints, squares, weighted_gram
from jackreg.core.refits.coordinates import rotate_in_place
from jackreg.core.refits.edges import Edges, Face

#: A Hessian whose eigenvalues have a smaller ratio keeps too few digits for a bound to hold.
_SINGULAR = 1e-6
#: A Hessian this near to the identity is taken for it, as that of a canonical link will be.
_STANDARD = 1e-10


@dataclass(frozen=True)
class Neighbourhood:
    """The rows of a fit, as a step from its estimate sees them.

    A step moves a row's linear predictor by `step @ z[:, row]`. Steps, like `z`, are held as the
    columns of a table.

    Attributes
    ----------
    z : coordinates x rows
    embedding : takes a step to the coordinates of the design
    score : each row's derivative of the log-likelihood in eta, from y and eta
    scores, curvature : the score at `eta`, and minus its derivative, before any weight
    width : the move in eta over which `curvature` was measured
    weights : what each row counts for, all its copies together
    working_weights : `weights` times the expected curvature
    """

    z: Array
    embedding: Array
    y: Array
    eta: Array
    score: Callable[[Array, Array], Array]
    scores: Array
    curvature: Array
    width: Array
    weights: Array
    working_weights: Array
    edges: Edges | None

    @property
    def rank(self) -> int:
        return len(self.z)

    @cached_property
    def lengths(self) -> Array:
        """The most that a step of length 1 moves each row's eta."""
        return np.sqrt(squares(self.z.T))

    @cached_property
    def gradient(self) -> Array:
        """The score of the whole sample, which is zero to the accuracy of the estimate."""
        return np.asarray(self.z @ (self.weights * self.scores))

    def take(self, rows: Ints) -> "Neighbourhood":
        return Neighbourhood(
            self.z.take(rows, axis=1),
            self.embedding,
            self.y[rows],
            self.eta[rows],
            self.score,
            self.scores[rows],
            self.curvature[rows],
            self.width[rows],
            self.weights[rows],
            self.working_weights[rows],
            None if self.edges is None else self.edges.take(rows),
        )

    def remainders(self, moves: Array, rows: slice) -> Array:
        """How far the scores of these rows leave their tangents, for a table of moves in eta."""
        remainders = self.score(self.y[rows], self.eta[rows] + moves) - self.scores[rows]
        remainders += self.curvature[rows] * moves
        return remainders

    def on_face(self, face: Face) -> "Neighbourhood":
        """The same, for steps that keep on their edges the rows that `face` holds there."""
        assert self.edges is not None
        z = face.directions.T @ self.z
        z[:, face.held] = 0
        edges = self.edges._replace(side=np.where(face.held, 0, self.edges.side))
        return replace(self, z=z, embedding=self.embedding @ face.directions, edges=edges)

    def standardised(self) -> "Neighbourhood | None":
        """The same with the identity for its Hessian, or None if the maximum is not clear.

        This takes over the memory of `z`.
        """
        hessian = weighted_gram(self.z.T, self.weights * self.curvature)
        if not np.isfinite(hessian).all():
            return None
        values, vectors = np.linalg.eigh(hessian)
        if not values[0] > _SINGULAR * values[-1]:
            return None
        if np.abs(values - 1).max() <= _STANDARD:
            return self
        basis = vectors / np.sqrt(values)
        z = rotate_in_place(self.z.T, basis).T
        return replace(self, z=z, embedding=self.embedding @ basis)
