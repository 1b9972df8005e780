"""The score of the whole sample after any short step, at a cost that does not grow with the rows.

Most rows enter through polynomials, which are summed once into arrays of derivatives. The few that
no polynomial follows, such as extreme rows and those near an edge, are evaluated at each step.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jackreg.core.arrays import (
    BLOCK_ROWS,
    REFIT_WORKSPACE,
    TINY,
    WORKSPACE,
    Array,
    Ints,
    Mask,
    spans,
    weighted_gram,
)
from jackreg.core.glm.expansion.bound import (
    MOST_DRIFT,
    TOLERANCE,
    UNSETTLED,
    Bound,
    largest_eigenvalue,
)
from jackreg.core.glm.expansion.deleted_rows import MOST_LEVERAGE, DeletedRows, lengths_of
from jackreg.core.glm.expansion.neighbourhood import (
    Neighbourhood,
    Series,
    monomial_count,
    monomials,
)

#: Beside extreme rows, steps go on down to this share of the deletion, or until rounding stops
#: them: such a row can hold one direction so still that the length says nothing of it.
_THOROUGH = 1e-11
#: A curvature changes by twice as much as its mean along the way, and from a peak by three times.
_END_OVER_MEAN = 3
#: A deletion is given up if a step shrinks by less than this factor, or after this many steps.
_CONTRACTION, _ITERATIONS = 0.7, 30
#: Fewer columns than this make a matrix product slow.
_LEAST_BATCH = 64
#: A narrow design's monomials are formed this many at a time, so that they stay in the nearest
#: caches; but for at least so many columns, which repay the calls.
_CACHED_NUMBERS, _CACHED_COLUMNS = 96_000, 1024


def batch_size(rank: int, degree: int) -> int:
    """How many deletions are solved at once."""
    return min(max(WORKSPACE // monomial_count(rank, degree), _LEAST_BATCH), BLOCK_ROWS)


def _blocks(columns: int, rank: int, degree: int) -> Iterator[slice]:
    """The columns that have their monomials formed at once."""
    cached = max(_CACHED_NUMBERS // monomial_count(rank, degree), _CACHED_COLUMNS)
    return spans(columns, min(cached, batch_size(rank, degree)))


def monomial_sums(near: Neighbourhood, series: Series, rows: slice) -> list[Array]:
    """For each power, the sum over these rows of coefficient times z times the monomials of z."""
    degree = series.degree
    z, span, terms = near.z[:, rows], series.span[rows], series.terms[:, rows]
    counts = [monomial_count(near.rank, power) for power in range(2, degree + 1)]
    sums: list[Array] = [np.zeros((near.rank, count)) for count in counts]
    for block in _blocks(len(span), near.rank, degree):
        products = monomials(z[:, block] / span[block], degree)
        for total, product, term in zip(sums, products, terms[:, block], strict=True):
            total += (z[:, block] * term) @ product.T
    return sums


@dataclass(frozen=True)
class ExpandedScore:
    """The score near the estimate.

    Attributes
    ----------
    gradient : the score at the estimate
    arrays : for each power, what takes a step's monomials to its term in the score
    bound : what those leave out
    exact : the other rows
    thorough : whether the design has extreme rows
    """

    gradient: Array
    arrays: list[Array]
    bound: Bound
    exact: Neighbourhood
    thorough: bool

    @cached_property
    def _information(self) -> float:
        """The exact rows' greatest information in any direction."""
        return largest_eigenvalue(weighted_gram(self.exact.z.T, self.exact.working_weights))

    def _at(self, steps: Array) -> tuple[Array, Array]:
        """The score after each step, and a bound on the change in the exact rows' Hessian."""
        score, exact = self.gradient[:, None] - steps, self.exact
        for block in _blocks(steps.shape[1], len(steps), self.bound.degree):
            products = monomials(steps[:, block], self.bound.degree)
            for array, product in zip(self.arrays, products, strict=True):
                score[:, block] += array @ product
        total, greatest_share = np.zeros((2, steps.shape[1]))
        for rows in spans(len(exact.y), REFIT_WORKSPACE // steps.shape[1]):
            moves = steps.T @ exact.z[:, rows]
            remainders = exact.remainders(moves, rows)
            remainders *= exact.weights[rows]
            score += exact.z[:, rows] @ remainders.T
            # The mean change in each row's curvature along its move.
            changes = np.abs(remainders, out=remainders)
            changes /= np.abs(moves, out=moves) + exact.width[rows]
            total += changes @ exact.lengths[rows] ** 2
            changes /= exact.working_weights[rows] + TINY
            greatest_share = np.maximum(greatest_share, changes.max(axis=1))
        return score, _END_OVER_MEAN * np.fmin(total, greatest_share * self._information)

    def _within_edges(self, steps: Array) -> Mask:
        inside, exact = np.ones(steps.shape[1], dtype=bool), self.exact
        if exact.edges is not None:
            for rows in spans(len(exact.y), REFIT_WORKSPACE // steps.shape[1]):
                eta = exact.eta[rows] + steps.T @ exact.z[:, rows]
                inside &= np.all(exact.edges.take(rows).slack(eta) >= 0, axis=1)
        return inside

    def solve(self, deleted: DeletedRows, start: Array) -> tuple[Array, Array]:
        """Each deletion, and a bound on its relative error. That is infinite where there is none.

        Newton steps use the deletion's Hessian at the estimate, whose eigenvalues are at least
        1 - leverage. If the true Hessian is within `drift` of that, the likelihood has a maximum
        within (drift |move| + remainder) / (1 - leverage - drift) of the point reached. So a
        deletion that has a bound neither loses rank nor leads to separation.

        The bound is NaN for a step that crosses an edge, which no higher degree would mend.
        """
        found, errors = start.copy(), np.full(start.shape[1], np.inf)
        todo: Ints = np.arange(len(errors))
        steps, last = start, np.full(len(errors), np.inf)
        for _ in range(_ITERATIONS):
            score, drift = self._at(steps)
            move = deleted.newton_step(score - deleted.score(steps))
            lengths, moved, left = lengths_of(steps), lengths_of(move), 1 - deleted.leverage
            drift += self.bound.drift(lengths)
            remainder, steps = self.bound.remainder(steps, lengths), steps + move
            scale = (left - drift) * lengths_of(steps) + TINY
            bounded = (drift <= MOST_DRIFT * left) & (deleted.leverage <= MOST_LEVERAGE)
            bounded &= np.isfinite(remainder + moved)
            errors[todo] = np.where(bounded, (drift * moved + remainder) / scale, np.inf)
            if len(todo) == len(errors):
                found = np.where(bounded, steps, start)
            else:
                found[:, todo[bounded]] = steps[:, bounded]
            unsettled = drift * moved > UNSETTLED * TOLERANCE * scale
            if self.thorough:
                unsettled |= moved > _THOROUGH * lengths
            going = unsettled & (drift < left) & (moved < _CONTRACTION * last)
            if not going.any():
                break
            if not going.all():
                todo, steps, deleted = todo[going], steps[:, going], deleted.take(going)
            last = moved[going]
        return found, np.where(self._within_edges(found), errors, np.nan)
