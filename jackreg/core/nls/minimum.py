"""Non-linear least squares: scipy finds the minimum, and Newton steps finish it.

scipy compares sums of squares, which cannot tell points apart that agree to eight digits. A
deletion may move the estimate by little more, so the last steps solve for a zero gradient instead.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from jackreg.core.arrays import EPS, Array, Mask, squares, triangle
from jackreg.core.nls.curve import Curve

#: As shares of a typical deletion's step: where the steps stop, and what they must have reached if
#: rounding stops them first.
_TIGHT, _LOOSE = 1e-9, 1e-4
#: The rounding error of a fitted value, as a share of its terms.
_ROUNDING = 16 * EPS
#: scipy's own tolerances, which are the least that it takes.
_TOLERANCE = 1e-15
#: scipy may take this many steps for each parameter.
_STEPS_PER_PARAMETER = 300
#: Newton steps with one Hessian go on for this long, while each is below this share of the last.
_ITERATIONS, _CONTRACTION = 40, 0.5
#: The rate of convergence is taken as this many times the last one seen, since it may slow.
_RATE_MARGIN = 4
#: The Hessian is a difference of gradients over this share of a standard error.
_HESSIAN_WIDTH = 1e-3
#: A stationary point is a minimum if it has this share of the linearised fit's curvature.
_LEAST_CURVATURE = 1e-4
#: One way of solving replaces an earlier one if it lowers the sum of squares by this share.
_BETTER = 1e-8


class Minimum(NamedTuple):
    """Where a fit has ended.

    Attributes
    ----------
    at_bound : the parameters that a bound holds in place
    """

    params: Array
    at_bound: Mask
    converged: bool


class Local(NamedTuple):
    """A sample about one point, in coordinates that make its weighted Jacobian orthonormal.

    Attributes
    ----------
    basis : parameters x coordinates, with zeros for the parameters that are held still
    typical : the length of an ordinary row deletion's step
    rounding : the length of a step that is rounding error alone
    """

    params: Array
    basis: Array
    q: Array
    resid: Array
    hessian: Array
    typical: float
    rounding: float

    def resolves(self, length: float, share: float) -> bool:
        return length <= share * self.typical + self.rounding


@dataclass(frozen=True)
class Sample:
    """A curve and the responses to fit. The curve always gives every row, even of weight zero."""

    curve: Curve
    y: Array
    root_weights: Array

    @cached_property
    def _used(self) -> Mask | slice:
        return slice(None) if self.root_weights.all() else self.root_weights > 0

    def resid(self, params: Array) -> Array:
        return ((self.y - self.curve.values(params)) * self.root_weights)[self._used]

    def jacobian(self, params: Array) -> Array:
        return (self.curve.jacobian(params) * self.root_weights[:, None])[self._used]

    def _score(self, params: Array) -> Array:
        """Minus half the gradient of the sum of squares."""
        weighted = (self.y - self.curve.values(params)) * self.root_weights**2
        return weighted[self._used] @ self.curve.jacobian(params)[self._used]

    def best_from(self, start: Array) -> Minimum:
        """The lowest minimum that scipy's methods reach, with that of `curve_fit` tried first."""
        ways: list[dict[str, Any]] = [{"method": "trf", "x_scale": each} for each in (1.0, "jac")]
        if not np.isfinite([self.curve.lower, self.curve.upper]).any():
            ways.insert(0, {"method": "lm", "x_scale": "jac"})
        best, least, free = None, np.inf, np.ones(len(start), dtype=bool)
        for way in ways:
            found = self.minimum(start, free, way)
            ssr = float(np.nan_to_num(squares(self.resid(found.params)), nan=np.inf))
            exact = _ROUNDING**2 * squares(self.y * self.root_weights)
            lower, level = ssr + exact < (1 - _BETTER) * least, ssr <= (1 + _BETTER) * least + exact
            if best is None or (found.converged > best.converged and level) or lower:
                best, least = found, ssr
        assert best is not None
        return best

    def minimum(self, start: Array, free: Mask, way: dict[str, Any] | None = None) -> Minimum:
        """Fit the `free` parameters from `start`."""
        found = Minimum(start, np.zeros(len(start), dtype=bool), converged=False)
        # scipy and LAPACK raise these on a Jacobian that is not finite, or is singular.
        with suppress(_NotFiniteError, np.linalg.LinAlgError):
            found = found._replace(params=self._descend(start, free, way or {"x_scale": "jac"}))
            tuned = Sample(
                self.curve.tuned(found.params, self.root_weights), self.y, self.root_weights
            )
            return tuned._finished(found.params, free)
        return found

    def _descend(self, start: Array, free: Mask, way: dict[str, Any]) -> Array:
        def whole(own: Array) -> Array:
            params = start.copy()
            params[free] = own
            return params

        # scipy's tolerance for the gradient is absolute, so the units of y are taken out.
        unit = float(np.sqrt(squares(_finite(self.resid(start))))) or 1.0
        if not free.any():
            return start
        found = optimize.least_squares(
            lambda own: self.resid(whole(own)) / -unit,
            start[free],
            lambda own: _finite(self.jacobian(whole(own))[:, free]) / unit,
            bounds=(self.curve.lower[free], self.curve.upper[free]),
            ftol=_TOLERANCE,
            xtol=_TOLERANCE,
            gtol=_TOLERANCE,
            max_nfev=_STEPS_PER_PARAMETER * len(start),
            **way,
        )
        return whole(found.x)

    def _finished(self, params: Array, free: Mask) -> Minimum:
        sides = self._held_by_bounds(params, free)
        failed, moving = Minimum(params, sides != 0, converged=False), free & (sides == 0)
        on_bounds = np.select([sides < 0, sides > 0], [self.curve.lower, self.curve.upper], params)
        if moving.any():
            if len(self.curve.null_vectors(_finite(self.jacobian(on_bounds))[:, moving])):
                return failed
            local = self.about(on_bounds, moving)
            settled = self.settle(local, local.hessian, local.resid @ local.q)
            if settled is None:
                return failed
            on_bounds = settled
        if not np.array_equal(self._held_by_bounds(on_bounds, free) * sides, np.abs(sides)):
            return failed
        return Minimum(on_bounds, sides != 0, converged=True)

    def _held_by_bounds(self, params: Array, free: Mask) -> Array:
        """-1 or 1 for a parameter that the linearised fit puts on its lower or upper bound."""
        sides, curve = np.zeros(len(params)), self.curve
        if not np.isfinite([curve.lower[free], curve.upper[free]]).any():
            return sides
        jacobian, resid = _finite(self.jacobian(params))[:, free], _finite(self.resid(params))
        lengths, unit = np.sqrt(squares(jacobian.T)), float(np.sqrt(squares(resid))) or 1.0
        lengths[lengths == 0] = 1
        room = (np.array([curve.lower, curve.upper]) - params)[:, free] * lengths / unit
        fit = optimize.lsq_linear(jacobian / lengths, resid / unit, tuple(room), method="bvls")
        sides[free] = fit.active_mask
        return sides

    def about(self, params: Array, moving: Mask) -> Local:
        """The sample about `params`, where the Jacobian of those `moving` has full rank."""
        jacobian, resid = _finite(self.jacobian(params)), _finite(self.resid(params))
        (count, _), rank = jacobian.shape, int(moving.sum())
        basis = np.zeros((len(params), rank))
        basis[moving] = np.linalg.inv(triangle(jacobian[:, moving]))
        sigma = float(np.sqrt(squares(resid) / max(count - rank, 1)))
        terms = np.abs(self.y * self.root_weights)[self._used] + np.abs(jacobian) @ np.abs(params)
        q = jacobian @ basis
        rounding = _ROUNDING * float(np.sqrt(squares(terms) / count + terms**2 @ squares(q)))
        hessian, width = np.eye(rank), _HESSIAN_WIDTH * sigma
        # Residuals that are rounding error bend nothing, and their differences would be noise.
        if _HESSIAN_WIDTH * width > rounding:
            for k, move in enumerate(width * basis.T):
                sign = 1 if self.curve.contains(params + move) else -1
                if self.curve.contains(params + sign * move):
                    ahead = _finite(self._score(params + sign * move)) @ basis
                    hessian[k] = sign * (resid @ q - ahead) / width
        typical = sigma * (rank / count) ** 0.5
        return Local(params, basis, q, resid, (hessian + hessian.T) / 2, typical, rounding)

    def settle(self, local: Local, hessian: Array, score: Array) -> Array | None:
        """Newton steps from `local.params`, where this sample has the `score` in its coordinates.

        Gives the minimum, or None if the steps do not close in on one within the bounds.
        """
        values, vectors = np.linalg.eigh(hessian)
        if not values[0] > _LEAST_CURVATURE:
            return None
        inverse, last = (vectors / values) @ vectors.T, np.inf
        params: Array = local.params
        for iteration in range(_ITERATIONS):
            move = inverse @ score
            size = float(np.sqrt(max(squares(move), squares(score))))
            if not size < _CONTRACTION * last:
                return params if local.resolves(size, _LOOSE) else None
            params = params + local.basis @ move
            if not self.curve.contains(params):
                near = local.resolves(size, _TIGHT)
                within: Array = np.clip(params, self.curve.lower, self.curve.upper)
                return within if near else None
            # The error left after a step is about its size times the rate of convergence.
            rate = min(_RATE_MARGIN * size / last, 1) if iteration > 1 else 1
            if local.resolves(size * rate, _TIGHT):
                return params
            score, last = self._score(params) @ local.basis, size
        return None


class _NotFiniteError(ArithmeticError):
    """The curve or its derivatives are not finite at a point that a fit has reached."""


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise _NotFiniteError
    return values
