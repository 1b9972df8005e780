"""A likelihood near its maximum, in the coordinates that make its Hessian the identity."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import comb
from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import BLOCK_ROWS, Array, Ints, spans, squares, weighted_gram
from jackreg.core.glm.edges import Edges, Face
from jackreg.core.refits.coordinates import rotate_in_place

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


# Each row's score as a polynomial in the move of its linear predictor, and what that leaves out.
#
# The coefficients come from the score's values, by interpolation at Chebyshev's points. So any
# family and link will do, the user's own included.

#: The interpolant has at least this many more terms than are kept. They measure the remainder.
_FURTHER_TERMS = 2
#: The measured terms are multiplied by this, for those that lie beyond the interpolant.
_MARGIN = 1.5
#: The interpolant's error, over the move, peaks at zero and swings as far the other way elsewhere.
_MISFIT_MARGIN = 2 * _MARGIN
#: The points span at least this many times the width of a difference, or rounding would tell.
_LEAST_SPAN = 4


class Series(NamedTuple):
    """Polynomials that follow the rows' weighted scores for every step up to some length.

    Let a step of length d move a row's eta by t. The row's polynomial is then wrong by at most
    |t| (tail d^degree + misfit), and its curvature has changed by at most curvature_slope d.

    Attributes
    ----------
    span : the move in eta up to which each polynomial holds
    terms : the coefficients of (t / span)^2, and so on up to the degree, for each row
    misfit : infinite for a row that may leave the model's domain, or cross its edge
    """

    span: Array
    terms: Array
    tail: Array
    misfit: Array
    curvature_slope: Array

    @property
    def degree(self) -> int:
        return len(self.terms) + 1

    @property
    def figures(self) -> tuple[Array, Array, Array]:
        return self.tail, self.misfit, self.curvature_slope

    @classmethod
    def of(cls, near: Neighbourhood, degree: int, radius: float) -> "Series":
        """The polynomials of this degree, for steps no longer than `radius`."""
        count = degree + _FURTHER_TERMS + degree % 2  # An even number, so that none is zero.
        points = np.polynomial.chebyshev.chebpts1(count)
        points /= points[-1]
        powers = np.arange(1.0, count + 1)
        interpolate = np.linalg.inv(points[:, None] ** powers)
        span = np.maximum(near.lengths * radius, _LEAST_SPAN * near.width)
        terms, (tail, misfit, curvature_slope) = (
            np.empty((degree - 1, len(span))),
            np.empty((3, len(span))),
        )
        for rows in spans(len(span), BLOCK_ROWS):
            coefficients = interpolate @ near.remainders(points[:, None] * span[rows], rows)
            coefficients *= near.weights[rows]
            terms[:, rows] = coefficients[1:degree]
            sizes, share = np.abs(coefficients) / span[rows], near.lengths[rows] / span[rows]
            # The tangent has been taken off, so a linear term is an error in one or the other.
            misfit[rows] = _MISFIT_MARGIN * sizes[0]
            tail[rows] = _MARGIN * sizes[degree:].sum(axis=0) * share**degree
            curvature_slope[rows] = _MARGIN * (powers[1:] @ sizes[1:]) * share
        rough = ~np.isfinite(tail + misfit + curvature_slope)
        if near.edges is not None:
            rough |= near.edges.slack(near.eta) < near.lengths * radius
        terms[:, rough], tail[rough], misfit[rough], curvature_slope[rough] = 0, 0, np.inf, 0
        return cls(span, terms, tail, misfit, curvature_slope)


def monomial_count(rank: int, degree: int) -> int:
    """The number of distinct products of `degree` coordinates."""
    return comb(rank + degree - 1, degree)


def monomials(columns: Array, degree: int) -> Iterator[Array]:
    """The distinct products of each column's entries: two at a time, and so on up to `degree`.

    They are ordered by their last factor, so those that use only the first few entries come first.
    """
    rank, lower = len(columns), columns
    for power in range(2, degree + 1):
        products, start = np.empty((monomial_count(rank, power), columns.shape[1])), 0
        for last in range(rank):
            count = monomial_count(last + 1, power - 1)
            np.multiply(lower[:count], columns[last], out=products[start : start + count])
            start += count
        yield products
        lower = products


def multinomials(rank: int, degree: int) -> Iterator[Array]:
    """For each of `monomials`, how often it occurs when a sum is raised to that power."""
    ways, repeats = np.ones(rank), np.ones(rank)  # `repeats` counts the last factor.
    for power in range(2, degree + 1):
        new_ways, new_repeats = [], []
        for last in range(rank):
            without, count = monomial_count(last, power - 1), monomial_count(last + 1, power - 1)
            new_repeats.append(np.r_[np.ones(without), repeats[without:count] + 1])
            new_ways.append(ways[:count] * power / new_repeats[-1])
        ways, repeats = np.concatenate(new_ways), np.concatenate(new_repeats)
        yield ways
