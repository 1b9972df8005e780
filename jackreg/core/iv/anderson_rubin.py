"""The values that a test does not reject, where the test is of a regression of u - t d.

Every deletion of that regression is linear in t, so each jackknife covariance is quadratic in it.
Three regressions therefore give the test at any t. With t = tan(angle), the response is taken as
cos(angle) u - sin(angle) d, so that the search goes once round a circle, infinity included.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import optimize

from jackreg.core.arrays import Array, root_of
from jackreg.core.distribution import Distribution
from jackreg.core.two_way import TwoWayDistribution, WidestOfThree

#: The circle is searched at this many angles, and then near each peak and dip of the p-value.
_ANGLES = 120
_ANGLE_ERROR = 1e-14


class _Remembered:
    """An adjustment whose answer for the one hypothesis is kept, since no response changes it."""

    def __init__(self, adjustment: Any) -> None:
        self._adjustment = adjustment
        self._answers: dict[bytes, tuple[Array, float]] = {}

    def jointly(self, vectors: Array) -> tuple[Array, float]:
        if (key := vectors.tobytes()) not in self._answers:
            self._answers[key] = self._adjustment.jointly(vectors)
        return self._answers[key]


def mixtures(three: list[Any], turns: list[Array]) -> Callable[[float, float], Distribution]:
    """The distribution of c u + s d for any c and s, from those of u, of d and of u + d.

    `turns` take the coordinates of each to those of the first.
    """
    first = three[0]
    if isinstance(first, TwoWayDistribution):
        names = ["terms", "adjusted"] if isinstance(first, WidestOfThree) else ["terms"]
        parts = {
            name: [
                mixtures([*own], turns)
                for own in zip(*(getattr(d, name) for d in three), strict=True)
            ]
            for name in names
        }

        def of_two_ways(c: float, s: float) -> Distribution:
            own: Any = {name: [part(c, s) for part in parts[name]] for name in names}
            root = np.vstack([term.root for term in own["terms"][:2]])
            return replace(first, root=root, floor=own["terms"][0].floor, **own)

        return of_two_ways
    uu, dd, both = (turn @ d.root.T @ d.root @ turn.T for d, turn in zip(three, turns, strict=True))
    adjustment: Any = first.adjustment and _Remembered(first.adjustment)

    def of_one_way(c: float, s: float) -> Distribution:
        root = root_of(c * c * uu + c * s * (both - uu - dd) + s * s * dd)
        floor = abs(c) * first.floor + abs(s) * three[1].floor
        mixed: Distribution = replace(first, root=root, floor=floor, adjustment=adjustment)
        return mixed

    return of_one_way


def accepted(excess: Callable[[float], float]) -> list[tuple[float, float]]:
    """The intervals of t in which `excess`, a function of the angle, is positive."""
    angles = np.linspace(-np.pi / 2, np.pi / 2, _ANGLES + 1)
    values, step = np.array([excess(angle) for angle in angles[:-1]]), np.pi / _ANGLES
    found = dict(zip(angles, [*values, values[0]], strict=True))
    # Between two angles there may be an island, or a gap.
    sizes, signs = np.abs(values), np.where(values > 0, 1, -1)
    is_nearest = (sizes < np.roll(sizes, 1)) & (sizes <= np.roll(sizes, -1))
    for i in np.flatnonzero(is_nearest):
        nearest = optimize.minimize_scalar(
            lambda angle, sign: sign * excess(angle),
            bounds=(angles[i] - step, angles[i] + step),
            args=(signs[i],),
        )
        if nearest.fun < 0:
            found[(nearest.x + np.pi / 2) % np.pi - np.pi / 2] = signs[i] * nearest.fun
    limits = [
        float(np.tan(optimize.brentq(excess, low, high, xtol=_ANGLE_ERROR)))
        for low, high in pairwise(sorted(found))
        if (found[low] > 0) != (found[high] > 0)
    ]
    ends = [-np.inf, *limits, np.inf] if values[0] > 0 else limits
    return list(zip(ends[::2], ends[1::2], strict=True))
