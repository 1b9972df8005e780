"""Maximising a smooth function of which only values or slopes are known.

All work is done along axes of which one unit is about one standard error, so every step and
tolerance here is in standard errors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import Array

#: A step this short ends the iteration.
CONVERGED = 1e-8
#: If rounding error keeps Newton's steps from shrinking, they must be shorter than this.
_STALLED = 1e-5
#: A direction is flat when its curvature and its slope are both below this.
_FLAT = 1e-5
#: The distances over which first and second differences are taken.
_SLOPE_STEP, _CURVATURE_STEP = 5e-4, 3e-3
#: A maximum is isolated if the iteration returns from the first distance to within the second.
_DISPLACED, _RETURNED = 0.05, 1e-6
#: Secant steps go on while each is at most this share of the one before.
_CONTRACTION = 0.6
#: Newton's steps hand over to secant steps below this length, and above this curvature.
_NEAR, _CURVED = 0.1, 0.01
#: A shorter step changes the function by less than its rounding error may.
_UNCHECKED = 1e-2
_MAX_NEWTON_STEPS, _MAX_HALVINGS = 100, 30
#: An axis is stretched or shrunk by this factor, at most this many times, to find its unit.
_STRETCH, _MAX_STRETCHES = 3.0, 40
#: Rounding error is measured at so many points, this far apart, and counts this many times over.
_NOISE_POINTS, _NOISE_STEP, _NOISE_MARGIN = 12, 1e-4, 10


class Objective(NamedTuple):
    """A log-likelihood, its gradient, or both. Estimating equations have only the `score`."""

    value: Callable[[Array], float] | None
    score: Callable[[Array], Array] | None = None


@dataclass(frozen=True)
class Surface:
    """An objective as seen from `origin`, along the columns of `axes`.

    `noise` is the rounding error of its value. That of large counts calls for wider differences,
    and limits what they can resolve.
    """

    objective: Objective
    origin: Array
    axes: Array
    noise: float = 0.0

    @property
    def _slope_step(self) -> float:
        return max(_SLOPE_STEP, float(np.cbrt(_NOISE_MARGIN * self.noise)))

    @property
    def _curvature_step(self) -> float:
        return max(_CURVATURE_STEP, float((_NOISE_MARGIN * self.noise) ** 0.25))

    @property
    def slope_error(self) -> float:
        """What rounding can add to a slope that is found by differences."""
        return _NOISE_MARGIN * self.noise / self._slope_step

    @property
    def resolution(self) -> float:
        """The least slope and curvature that are not flat, and the least step that counts."""
        if self.objective.score is not None:
            return _FLAT
        return max(_FLAT, _NOISE_MARGIN * self.noise / self._curvature_step**2)

    @property
    def rank(self) -> int:
        return int(self.axes.shape[1])

    def moved(self, move: Array) -> "Surface":
        return replace(self, origin=self.origin + self.axes @ move)

    def along(self, directions: Array) -> "Surface":
        """The same point, with these combinations of the axes as the new ones."""
        return replace(self, axes=self.axes @ directions)

    def value(self, move: Array) -> float:
        assert self.objective.value is not None
        return self.objective.value(self.origin + self.axes @ move)

    def slope(self, move: Array) -> Array:
        if self.objective.score is not None:
            return self.objective.score(self.origin + self.axes @ move) @ self.axes
        steps = self._slope_step * np.eye(self.rank)
        rises = [self.value(move + step) - self.value(move - step) for step in steps]
        return np.array(rises) / (2 * self._slope_step)

    def rise(self, move: Array) -> float:
        """What the objective gains. For estimating equations, the integral of their slope."""
        if self.objective.value is None:
            return float(self.slope(move / 2) @ move)
        return self.value(move) - self.value(0 * move)

    def curvature(self) -> Array:
        """Minus the derivative of the slope."""
        steps = self._curvature_step * np.eye(self.rank)
        if self.objective.score is not None:
            falls = [self.slope(-step) - self.slope(step) for step in steps]
            return np.array(falls).T / (2 * self._curvature_step)
        top = self.value(np.zeros(self.rank))

        def second_difference(step: Array) -> float:
            return (2 * top - self.value(step) - self.value(-step)) / self._curvature_step**2

        matrix = np.diag([second_difference(step) for step in steps])
        for i, j in combinations(range(self.rank), 2):
            cross = (second_difference(steps[i] + steps[j]) - matrix[i, i] - matrix[j, j]) / 2
            matrix[i, j] = matrix[j, i] = cross
        return matrix


class Maximum(NamedTuple):
    """Where the objective is greatest.

    Attributes
    ----------
    flat : rows; the directions in which the objective no longer changes there
    ran_off : whether some of them became flat on the way, as an infinite estimate does
    """

    point: Array
    flat: Array
    ran_off: bool = False


def maximise(surface: Surface) -> Maximum | None:
    """The maximum near the origin, or None if the iteration fails. The curvature is about I."""
    return _by_secants(surface) or by_newton(surface)


@cache
def arbitrary_direction(rank: int) -> Array:
    """A fixed direction that no structure of a model is orthogonal to."""
    return np.random.default_rng(0).normal(size=rank)


def _by_secants(surface: Surface) -> Maximum | None:
    """The quick way, for a maximum that is reached again from a second start.

    Along a flat direction the iteration would stay wherever it began, and seem to converge.
    """
    inverse = np.eye(surface.rank)
    move = _settle(surface, np.zeros(surface.rank), inverse)
    if move is None:
        return None
    displaced = move + _DISPLACED * arbitrary_direction(surface.rank)
    if _settle(surface, displaced, inverse, move) is None:
        return None
    return Maximum(surface.moved(move).origin, np.zeros((0, len(surface.origin))))


def _settle(
    surface: Surface, move: Array, inverse: Array, target: Array | None = None
) -> Array | None:
    """Broyden's iteration, to convergence or to a `target`. It updates `inverse` in place."""
    slope, previous = surface.slope(move), np.inf
    while True:
        step = inverse @ slope
        move, length = move + step, float(np.linalg.norm(step))
        if target is not None and np.linalg.norm(move - target) < _RETURNED:
            return move
        if length < CONVERGED:
            return move if target is None else None
        if not length < _CONTRACTION * previous:
            return None
        new_slope = surface.slope(move)
        predicted = inverse @ (slope - new_slope)
        if not step @ predicted > 0:
            return None
        inverse += np.outer(step - predicted, step @ inverse) / (step @ predicted)
        slope, previous = new_slope, length


def by_newton(surface: Surface) -> Maximum | None:
    """Damped Newton steps, which leave alone each direction that has become flat."""
    here, radius, previous = np.zeros(surface.rank), 1.0, np.inf
    flat_at_first = None
    for _ in range(_MAX_NEWTON_STEPS):
        slope, curvature = surface.slope(here), surface.curvature()
        if not (np.isfinite(slope).all() and np.isfinite(curvature).all()):
            return None
        eigenvalues, eigenvectors = np.linalg.eigh((curvature + curvature.T) / 2)
        # Differences that are taken along a flat direction are far more accurate than across it.
        surface, slope = surface.along(eigenvectors), slope @ eigenvectors
        level = np.abs(eigenvalues) < surface.resolution
        flat = level & (np.abs(slope) < surface.resolution)
        flat_at_first = level.sum() if flat_at_first is None else flat_at_first
        move = _newton_step(
            slope, eigenvalues, eigenvectors.T @ (curvature - curvature.T) @ eigenvectors / 2, flat
        )
        length = float(np.linalg.norm(move * np.sqrt(np.maximum(np.abs(eigenvalues), _FLAT))))
        if length < CONVERGED or previous / 2 < length < max(_STALLED, surface.slope_error):
            directions = surface.axes[:, flat].T
            return Maximum(surface.moved(move).origin, directions, flat.sum() > flat_at_first)
        if length < _NEAR and eigenvalues.min(initial=1) > _CURVED:
            nearer = surface.moved(move).along(np.diag(eigenvalues**-0.5))
            if maximum := _by_secants(nearer):
                return maximum
        if (taken := _uphill(surface, move, radius, length > _UNCHECKED)) is None:
            return None
        surface, previous = surface.moved(taken), length
        radius = max(2 * float(np.linalg.norm(taken)), 1.0)
    return None


def _newton_step(slope: Array, eigenvalues: Array, skew: Array, flat: np.ndarray) -> Array:
    """Newton's step where the surface is concave, and else one that leaves the saddle."""
    matrix = skew + np.diag(np.maximum(np.abs(eigenvalues), _FLAT))
    move = np.zeros(len(slope))
    move[~flat] = np.linalg.solve(matrix[np.ix_(~flat, ~flat)], slope[~flat])
    convex = (eigenvalues < -_FLAT) & (np.abs(move) < 1)
    move[convex] = np.where(slope[convex] < 0, -1, 1)
    return move


def _uphill(surface: Surface, move: Array, radius: float, checked: bool) -> Array | None:
    move = move * min(radius / float(np.linalg.norm(move)), 1)
    for _ in range(_MAX_HALVINGS):
        rise = surface.rise(move)
        if (
            np.isfinite(rise)
            and rise > (0 if checked else -(_UNCHECKED**2)) - _NOISE_MARGIN * surface.noise
        ):
            return move
        move = move / 2
    return None


def with_unit_axes(surface: Surface) -> Surface:
    """Give each axis the length over which the objective falls by about a half, either way."""

    def is_too_long(move: Array) -> bool:
        return not surface.rise(move) + surface.rise(-move) > -1

    lengths = np.ones(surface.rank)
    for j, axis in enumerate(np.eye(surface.rank)):
        too_long = is_too_long(axis)
        for power in range(1, _MAX_STRETCHES):
            length = _STRETCH ** (-power if too_long else power)
            if is_too_long(length * axis) != too_long:
                lengths[j] = length if too_long else length / _STRETCH
                break
    return surface.along(np.diag(lengths))


def with_noise(surface: Surface) -> Surface:
    """Measure the rounding error of the value, from its third differences along a short line."""
    if surface.objective.value is None:
        return surface
    direction = _NOISE_STEP * arbitrary_direction(surface.rank)
    values = [surface.value(i * direction) for i in range(_NOISE_POINTS)]
    # A third difference of independent errors has 20 times their variance.
    noise = float(np.sqrt(np.mean(np.diff(values, 3) ** 2) / 20))
    return replace(surface, noise=noise if np.isfinite(noise) else 0.0)


def whitening(surface: Surface) -> Array:
    """The combinations of the axes along which the curvature is I. Flat ones keep their length."""
    curvature = surface.curvature()
    eigenvalues, eigenvectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return np.asarray(
        eigenvectors / np.sqrt(np.where(eigenvalues > surface.resolution, eigenvalues, 1))
    )
