"""Each unit's information in a likelihood: minus the Hessian of its own log-likelihood."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

from jackreg.core.arrays import Array, Ints, sum_by

#: Differences are taken over the first of these shares of a standard error that stays in range.
_STEPS = (1e-2, 1e-4)


def unit_curvatures(loglikes: Callable[[Array], Array], params: Array, axes: Array) -> Array:
    """Units x rank x rank, along the columns of `axes`. `loglikes` gives that of each unit.

    With c(u) = 2 l(b) - l(b + u) - l(b - u), the entry for the axes u and v is
    (c(u + v) - c(u) - c(v)) / 2.
    """
    center, rank = loglikes(params), axes.shape[1]
    grams = np.empty((len(center), rank, rank))
    for step in _STEPS:
        moves = step * axes.T
        single = [2 * center - loglikes(params + u) - loglikes(params - u) for u in moves]
        for i, j in combinations_with_replacement(range(rank), 2):
            entry, both = single[i], moves[i] + moves[j]
            if i != j:
                joint = 2 * center - loglikes(params + both) - loglikes(params - both)
                entry = (joint - single[i] - single[j]) / 2
            grams[:, i, j] = grams[:, j, i] = entry / step**2
        if np.isfinite(grams).all():
            break
    return grams


def sum_of_products(codes: Ints, count: int, left: Array, right: Array) -> Array:
    """For each code, the sum over its rows of left' right."""
    return np.stack([sum_by(codes, left * column[:, None], count) for column in right.T], axis=2)
