"""Two-stage least squares: its regressions, its estimate, and the strength of its instruments."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jackreg.core.absorbed.effects import Effects
from jackreg.core.absorbed.units import AbsorbedRows
from jackreg.core.absorbed.within_fit import partial_out, refit_without, solve_within
from jackreg.core.arrays import TINY, Array, Ints, Mask, squares, triangle
from jackreg.core.linear.least_squares import Solution, orthonormal, solve
from jackreg.core.linear.remainder import Remainder, directions_of, refit_remainder
from jackreg.core.refits.coordinates import without_roundoff
from jackreg.core.refits.problem import Refit
from jackreg.core.rows import Rows


class Projected(NamedTuple):
    """The orthonormal design of a regression, and its weighted residuals."""

    q: Array
    resid: Array


class Regression:
    """Least squares on some rows. A result that was saved has `solved` it, and keeps its basis.

    Attributes
    ----------
    absorbed : the rows without the effects, if there are any effects
    """

    def __init__(self, rows: Rows, effects: Effects | None, solved: Solution | None = None) -> None:
        self.rows, self.effects = rows, effects
        self.absorbed: AbsorbedRows | None = None
        if effects is None:
            self.solution = solved or solve(rows)
            return
        within = partial_out(rows, effects)
        solution = solve_within(within, effects)
        self.solution = solved or solution
        self.absorbed = AbsorbedRows(rows, effects, within.rows, self.solution)

    def on(self, x: Array, y: Array, solved: Solution | None = None) -> "Regression":
        """Another regression with the same weights and effects."""
        return Regression(Rows(x, y, self.rows.root_weights), self.effects, solved)

    @cached_property
    def projected(self) -> Projected:
        if self.absorbed is None:
            return Projected(*orthonormal(self.rows, self.solution))
        return Projected(self.absorbed.q, self.absorbed.resid)

    def without(self, deleted: Ints) -> tuple[Remainder, Projected]:
        """Fit again, literally, without some rows. If no column is left, Q is one of zeros."""
        if self.effects is None:
            x, y = self.rows.weighted(np.delete(np.arange(len(self.rows)), deleted))
            others = Rows(without_roundoff(x, self.solution), y)
            remainder = refit_remainder(others, self.solution)
        else:
            remainder, others = refit_without(self.rows, self.effects, deleted, self.solution)
        if remainder.fit is None:
            return remainder, Projected(np.zeros((len(others), 1)), others.y)
        return remainder, Projected(*orthonormal(others, remainder.fit))


# The estimate of two-stage least squares, from all the rows or from those that a deletion leaves.
#
# With the regressors and the instruments each in an orthonormal basis, the singular values of their
# cross-product are the canonical correlations. A combination of the regressors is identified if its
# correlation is not zero, and no shift or scale of a column can change that.

#: A column is a combination of others if the null space holds all but this share of it.
_WITHIN_SPAN = 1e-10
#: The coefficients' own rounding can make a fitted value's this many times the usual.
_NOISE_MARGIN = 16


class Slopes(NamedTuple):
    """The coefficients, and as rows, the moves of them about which the instruments say nothing."""

    params: Array
    unidentified: Array


def estimate(ordinary: Solution, regressors: Projected, first: Solution, q: Array) -> Slopes:
    """Correct the `ordinary` least-squares fit by the instruments, whose basis is `q`."""
    left, correlations, right = np.linalg.svd(q.T @ regressors.q)
    tolerance = max(ordinary.estimable.tolerance, first.estimable.tolerance)
    rank = np.count_nonzero(correlations > tolerance)
    step = (regressors.resid @ q @ left[:, :rank] / correlations[:rank]) @ right[:rank]
    return Slopes(ordinary.params + ordinary.basis @ step, right[rank:] @ ordinary.basis.T)


class Redundancy(NamedTuple):
    """For each excluded instrument, why it adds nothing.

    Attributes
    ----------
    explained : whether the exogenous regressors and the effects explain it
    dropped : whether it is one of a set without which the rest are independent, given those
    """

    explained: Mask
    dropped: Mask


def redundancy(first: Solution, count: int) -> Redundancy:
    """Of the last `count` columns of a first stage."""
    dropped = np.zeros(count, dtype=bool)
    if not first.estimable.is_aliased()[-count:].any():
        return Redundancy(dropped, dropped)
    _, values, right = np.linalg.svd(first.estimable.aliased[:, -count:], full_matrices=False)
    null = right[values > first.estimable.tolerance]
    order = linalg.qr(null[:, ::-1], mode="r", pivoting=True)[1]
    dropped[count - 1 - order[: len(null)]] = True
    return Redundancy(squares(null.T) > 1 - _WITHIN_SPAN, dropped)


def _noise(fit: Solution) -> float:
    """The size of a weighted fitted value that is rounding error alone."""
    return _NOISE_MARGIN * fit.rounding + fit.zero_eigenvalue * fit.sigma


class TwoStage:
    """An identified fit.

    Attributes
    ----------
    ordinary : the regression of the response on the regressors
    endogenous : the positions of the endogenous regressors
    first : the regression of each of those on the exogenous regressors and the instruments
    first_resid : rows x endogenous regressors, V: the weighted residuals of `first`
    second : the working design. It has the fitted regressors, and the response for which its
        estimate is that of both stages and its residuals are the structural ones, y - X b.
    """

    def __init__(
        self,
        ordinary: Regression,
        endogenous: Ints,
        first: Regression,
        params: Array,
        solved: Solution | None = None,
    ) -> None:
        rows, self.ordinary, self.endogenous = ordinary.rows, ordinary, endogenous
        self.first = [first, *(first.on(first.rows.x, rows.x[:, j]) for j in endogenous[1:])]
        self.first_resid = np.column_stack([each.projected.resid for each in self.first])
        for each in self.first[1:]:
            del each.projected  # Each holds a basis of the same instruments.
        root = 1.0 if rows.root_weights is None else rows.root_weights
        fitted, response = rows.x.copy(order="C"), rows.y.copy()
        for j, stage, resid in zip(endogenous, self.first, self.first_resid.T, strict=True):
            fitted[:, j] -= resid / root
            response -= resid / root * params[j]
            # Beside the rounding error of its zeros, the rest of an interaction would look extreme.
            fitted[np.abs(fitted[:, j]) * root <= _noise(stage.solution), j] = 0
        self.second = ordinary.on(fitted, response, solved)

    @property
    def solution(self) -> Solution:
        return self.second.solution

    @cached_property
    def regressors(self) -> Array:
        """The weighted regressors themselves in the working design's basis, without the effects."""
        return self.second.projected.q + self.first_resid @ self.solution.basis[self.endogenous]

    def moves_endogenous(self, lost: Array, null: Array | None) -> bool:
        """Whether these lost directions take an endogenous regressor's coefficient with them."""
        exactly = null is not None and null[:, self.endogenous].any()
        return bool(exactly or self.solution.estimable.affected(lost)[self.endogenous].any())

    def refit(self, deleted: Ints) -> Refit:
        """Fit both stages literally, without some rows."""
        full = self.solution
        ordinary, regressors = self.ordinary.without(deleted)
        first, instruments = self.first[0].without(deleted)
        if ordinary.fit is None:
            null = full.basis.T
            return Refit(-full.factor @ full.params, np.eye(full.rank), null=null)
        params, unidentified = estimate(
            ordinary.fit, regressors, first.fit or ordinary.fit, instruments.q
        )
        lost = directions_of(np.vstack([ordinary.null, unidentified]), full)
        null = np.vstack([ordinary.null, np.zeros_like(unidentified)])
        return Refit(full.factor @ (params - full.params), lost, null=null)


# What the first stages say about the strength of the excluded instruments.


class Conditional(NamedTuple):
    """A first stage for what the other endogenous regressors leave of one.

    Attributes
    ----------
    response : that regressor, less its two-stage fit on the others
    contrasts : the combinations of the coefficients that the others' first stages do not use up
    """

    response: Array
    contrasts: Array


def usual_f(fit: Solution, contrasts: Array) -> float:
    """The F that assumes independent errors of equal variance, for standardised contrasts."""
    if fit.is_exact:
        return np.inf
    return float(squares(contrasts @ fit.params)) / len(contrasts) / fit.sigma**2


class Strength:
    """The first stages, whose last `count` columns are independent excluded instruments.

    Attributes
    ----------
    contrasts : count x coefficients: combinations of the instruments' coefficients that have
        independent estimates of equal variance, under the usual assumptions
    fitted : endogenous regressors x count: those combinations in each first stage
    """

    def __init__(self, first: list[Regression], count: int) -> None:
        self.first = first
        basis = first[0].solution.basis
        self.contrasts: Array = np.zeros((count, len(basis)))
        self.contrasts[:, -count:] = np.linalg.inv(triangle(basis[-count:].T)).T
        self.fitted = np.array([self.contrasts @ each.solution.params for each in first])

    def partial_rsquared(self, j: int) -> float:
        explained = float(squares(self.fitted[j]))
        return explained / (explained + self.first[j].solution.ssr)

    def conditional(self, j: int) -> Conditional:
        """Sanderson and Windmeijer's regression, which has a restriction less for each other."""
        others = np.delete(np.arange(len(self.first)), j)
        lengths = np.sqrt(squares(self.fitted[others])) + TINY
        rotation, upper = np.linalg.qr(self.fitted[others].T / lengths, mode="complete")
        used, free = np.split(rotation.T, [len(others)])
        slopes = np.linalg.solve(upper[: len(others)], used @ self.fitted[j]) / lengths
        explained = np.column_stack([self.first[i].rows.y for i in others]) @ slopes
        return Conditional(self.first[j].rows.y - explained, free @ self.contrasts)
