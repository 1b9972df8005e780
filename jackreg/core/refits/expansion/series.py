"""Each row's score as a polynomial in the move of its linear predictor, and what that leaves out.

The coefficients come from the score's values, by interpolation at Chebyshev's points. So any
family and link will do, the user's own included.
"""

from collections.abc import Iterator
from math import comb
from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import BLOCK_ROWS, Array, spans
from jackreg.core.refits.expansion.neighbourhood import Neighbourhood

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
