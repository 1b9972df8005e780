"""Refits of robust linear models, by reweighted least squares.

With a redescending norm or a scale that is held fixed, the estimate depends on where the
iteration starts. So each refit starts as the full fit did, and not from the full fit's answer.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import Array
from jackreg.core.linear.least_squares import Solution
from jackreg.core.linear.remainder import refit_remainder
from jackreg.core.refits.coordinates import (
    NORMAL_EQUATIONS,
    Coordinates,
    holds_every_direction,
    without_roundoff,
)
from jackreg.core.refits.problem import Refit
from jackreg.core.rows import Rows

#: The iteration has converged when no fitted value moves by more than this share of the scale.
_RESOLUTION = 1e-11
#: A residual below this share of the usual terms of a fitted value is rounding error.
_ROUNDING = 1e-14
#: Half steps, from the first of these iterations to the last, break the cycles of a median scale.
_DAMPED_ITERATIONS, _ITERATIONS = 100, 1000
#: A move below this share of `Reweighting.rounding`, a few units in the last place, is no move.
_ROUNDING_SHARE = 1 / 16
#: An iteration is repeated from its answer if the rounding error there is this many times less.
_FINER = 1e3
#: Refits run one by one, so a batch only has to be worth sending to a worker.
_BATCH_SIZE = 16


class Iterate(NamedTuple):
    """One weighted least-squares fit.

    Attributes
    ----------
    refit : its step from `Reweighting.params`, and the directions that the weights lose
    weights : those that it was fitted with
    """

    refit: Refit
    resid: Array
    weights: Array


class _Outcome(NamedTuple):
    """The last fit of an iteration, or None if it failed; and the last scale."""

    last: Iterate | None
    scale: float


class Stopping(NamedTuple):
    """Stop when no entry of `criterion` changes by more than `tolerance`, or after `max_iter`."""

    criterion: Callable[[Iterate], Array]
    tolerance: float
    max_iter: int


@dataclass(frozen=True)
class Reweighting:
    """An M-estimator, with the start and the stopping rule of its iteration.

    Attributes
    ----------
    design : the factorisation of `x`, in whose coordinates the refits are returned
    params : the estimate from which steps count
    weights : the weight of each standardised residual
    scale : the scale, from the residuals and their degrees of freedom
    start_params, start_scale : None for least squares, and for the scale of the first residuals
    stopping : None to iterate to convergence
    """

    x: Array
    y: Array
    design: Solution
    params: Array
    weights: Callable[[Array], Array]
    scale: Callable[[Array, int], float]
    update_scale: bool = True
    start_params: Array | None = None
    start_scale: float | None = None
    stopping: Stopping | None = None
    batch_size: int = _BATCH_SIZE

    @cached_property
    def _whole(self) -> Coordinates:
        return Coordinates.of_all(self.x, self.design)

    @property
    def q(self) -> Array:
        return self._whole.q

    @cached_property
    def _resid(self) -> Array:
        return self.y - self.x @ self.params

    @cached_property
    def rounding(self) -> float:
        """The size of a residual that is rounding error alone, extreme rows aside."""
        terms = np.abs(self.y) + np.abs(self.x) @ np.abs(self.params)
        return _ROUNDING * float(np.median(terms[self.y != 0])) if self.y.any() else 0.0

    @cached_property
    def _full_fit(self) -> _Outcome:
        return self._iterate(np.ones(len(self.y)))

    @property
    def is_exact(self) -> bool:
        """Whether so many rows lie on the fit that its scale is zero."""
        return self._full_fit.scale <= self.rounding

    def converged(self) -> "Reweighting":
        """The problem without its stopping rule, and with `params` of the size of its solution.

        Residuals at `params` that are far too large have lost their digits, and look like zeros.
        """
        problem = replace(self, stopping=None)
        while (estimate := problem.estimate) is not None:
            nearer = replace(problem, params=estimate)
            if _FINER * nearer.rounding >= problem.rounding:
                break
            problem = nearer
        return problem

    @property
    def estimate(self) -> Array | None:
        """The coefficients of the full sample, or None if its iteration fails."""
        last = self._full_fit.last
        return None if last is None else self.params + self.design.basis @ last.refit.step

    @property
    def working_weights(self) -> Array:
        last = self._full_fit.last
        return np.ones(len(self.y)) if last is None else last.weights

    def solve_many(self, copies: Array) -> list[Refit]:
        return [self.solve(row) for row in copies]

    def solve(self, copies: Array) -> Refit:
        last = (self._full_fit if copies.all() else self._iterate(copies)).last
        return Refit.failed(self.design.rank) if last is None else last.refit

    def _iterate(self, copies: Array) -> _Outcome:
        used = copies > 0
        x, coordinates = self.x[used], self._whole._replace(q=self.q[used])
        if not holds_every_direction(coordinates.q):
            x, coordinates = (
                without_roundoff(x, self.design),
                Coordinates.of_remainder(x, self.design),
            )
        sample = _Sample(x, self.y[used], self._resid[used], coordinates, self.design, self.params)
        df, stopping = len(x) - coordinates.q.shape[1], self.stopping
        with np.errstate(all="ignore"):
            now = sample.fit(np.ones(len(x)))
            if self.start_params is not None:
                now = sample.at(self.start_params)
            scale = self.start_scale
            if scale is None or scale == 0:
                scale = self._scale(now.resid, df)
            watched = now.resid if stopping is None else stopping.criterion(now)
            for iteration in range(1, _ITERATIONS + 1):
                if scale <= self.rounding:
                    return _Outcome(now, scale)
                weights = self.weights(now.resid / scale)
                if not np.all(np.isfinite(weights) & (weights >= 0)):
                    break
                before, now = now, sample.fit(weights)
                if iteration > _DAMPED_ITERATIONS:
                    now = _halfway(before, now)
                if self.update_scale:
                    scale = self._scale(now.resid, df)
                if stopping is None:
                    limit = (
                        _RESOLUTION * (scale + np.abs(now.resid)) + _ROUNDING_SHARE * self.rounding
                    )
                    done = bool(np.all(np.abs(now.resid - before.resid) <= limit))
                else:
                    earlier, watched = watched, stopping.criterion(now)
                    changing = np.any(np.abs(watched - earlier) > stopping.tolerance)
                    done = iteration == stopping.max_iter or not changing
                if done:
                    return _Outcome(now, scale)
        return _Outcome(None, np.nan)

    def _scale(self, resid: Array, df: int) -> float:
        scale = self.scale(resid, df)
        # Huber's scale is NaN where the median absolute deviation that it starts from is zero.
        return 0.0 if np.isnan(scale) and np.isfinite(resid).all() else scale


def _halfway(before: Iterate, now: Iterate) -> Iterate:
    refit = now.refit._replace(step=(before.refit.step + now.refit.step) / 2)
    return Iterate(refit, (before.resid + now.resid) / 2, now.weights)


class _Sample(NamedTuple):
    """The rows of one refit, with their residuals at `params`."""

    x: Array
    y: Array
    resid: Array
    coordinates: Coordinates
    design: Solution
    params: Array

    def at(self, params: Array) -> Iterate:
        step = self.design.factor @ (params - self.params)
        refit = Refit(step, self.coordinates.lost, null=self.coordinates.null)
        return Iterate(refit, self.y - self.x @ params, np.ones(len(self.y)))

    def fit(self, weights: Array) -> Iterate:
        q, embedding, lost, null = self.coordinates
        weighted = q.T * weights
        values, vectors = np.linalg.eigh(weighted @ q)
        if len(values) and values[0] * NORMAL_EQUATIONS > values[-1]:
            step = vectors @ ((weighted @ self.resid) @ vectors / values)
            return Iterate(Refit(embedding @ step, lost, null=null), self.resid - q @ step, weights)
        # The weights reject the rows that held some direction, so the rest need their own scale.
        rest = refit_remainder(Rows(self.x, self.y, np.sqrt(weights)), self.design)
        params = np.zeros_like(self.params) if rest.fit is None else rest.fit.params
        resid = self.y if rest.fit is None else rest.fit.project(self.x, self.y)[1]
        step = self.design.factor @ (params - self.params)
        return Iterate(Refit(step, rest.lost, null=rest.null), resid, weights)
