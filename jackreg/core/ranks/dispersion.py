"""The exact minimiser of Jaeckel's dispersion, for many samples at once.

The dispersion is the largest of finitely many linear functions of the slopes, one for each
ordering of the residuals, and sorting finds the largest at any point. So minimising it is a
linear programme whose violated constraint costs one sort. Gradient steps come close, and the dual
simplex method then walks to the optimal vertex, with p + 1 constraints in hand and no pairs.
"""

from dataclasses import dataclass, replace

import numpy as np

from jackreg.core.arrays import TINY, Array, Ints, Mask, squares

#: One secant step at most doubles the step length, and at most quarters it.
_SECANT_LIMITS = (0.5, 4)
#: The tie-break's weight, as a share of the least gradient, so that it decides ties alone.
_TIE_WEIGHT = 1e-7
#: A smaller weight would be lost in the rounding of the gradient.
_LEAST_TIE_WEIGHT = 1e-13
#: The search fails after the first number of pivots, plus the second for each of p^2.
_PIVOTS, _PIVOTS_PER_SQUARE = 500, 200
#: A point this far beyond a face of the box, as a share of its size, still lies on the face.
_ON_FACE = 1e-9
#: The relative rounding errors of a constraint's bound, and of its value at a vertex.
_BOUND_ROUNDING, _VERTEX_ROUNDING = 1e-13, 1e-12
#: A pivot below this share of the largest would make the basis singular but for rounding.
_LEAST_PIVOT = 1e-10
#: A box that binds grows by this factor, which is a power of 2 and so adds no rounding error.
_BOX_GROWTH = 4
#: A box of this size means that the search has run away.
_LARGEST_BOX = 1e60


@dataclass(frozen=True)
class Samples:
    """Samples x rows tables of residuals, over one design `q` without a constant.

    Attributes
    ----------
    barred : 0 for a row in the sample, and infinity for one that is left out and so ranks last
    scores : the score of each rank, with mean 0 and variance 1, and then zeros
    """

    q: Array
    resid: Array
    barred: Array
    scores: Array

    def take(self, which: Mask | Ints) -> "Samples":
        return Samples(self.q, self.resid[which], self.barred[which], self.scores[which])

    def moved(self, steps: Array) -> "Samples":
        return replace(self, resid=self.resid - steps @ self.q.T)

    def assigned(self, steps: Array | None = None) -> Array:
        """Each row's score, when the residuals after these steps are ranked."""
        keys = self.barred + (self.resid if steps is None else self.resid - steps @ self.q.T)
        order = np.argsort(keys, axis=1, kind="stable")
        order += np.arange(0, keys.size, keys.shape[1])[:, None]
        assigned = np.empty(keys.size)
        assigned[order.ravel()] = self.scores.ravel()
        return assigned.reshape(keys.shape)


def _descend(samples: Samples, scale: float, iterations: int) -> tuple[Array, Array]:
    """Gradient steps with a secant length. Returns them, and about how far they are off."""
    steps = np.zeros((len(samples.resid), samples.q.shape[1]))
    length = np.full(len(samples.resid), scale)
    downhill = samples.assigned() @ samples.q
    for _ in range(iterations):
        steps += length[:, None] * downhill
        before, downhill = downhill, samples.assigned(steps) @ samples.q
        remaining = np.sum(downhill * before, axis=1) / (squares(before) + TINY)
        length /= np.clip(1 - remaining, *_SECANT_LIMITS)
    return steps, length * np.abs(downhill).max(axis=1)


def _simplex(samples: Samples, tie_break: Array, radius: Array, scale: float) -> tuple[Array, Mask]:
    """Minimise the dispersion plus a vanishing multiple of tie_break'step.

    Returns the steps (NaN on failure), and whether the opposite tie-break could end elsewhere.
    The unknowns are the step in units of `radius`, and the dispersion's rise. A box keeps the
    first vertices near, and grows while it binds.
    """
    count, (n, p) = len(radius), samples.q.shape
    first = samples.assigned()
    downhill = first @ samples.q
    least_gradient = n**-1.5  # About what swapping two neighbouring ranks changes it by.
    unit = np.maximum(np.abs(downhill).max(axis=1), least_gradient)
    tie_weight = max(_TIE_WEIGHT * least_gradient, _LEAST_TIE_WEIGHT)
    cost = np.column_stack([np.outer(tie_weight / unit, tie_break), np.ones(count)])
    # Each constraint is rows @ unknowns >= bounds. The first p are faces of the box.
    rows, bounds = np.zeros((count, p + 1, p + 1)), np.tile(np.r_[-np.ones(p), 0], (count, 1))
    rows[:, p] = np.column_stack([downhill / unit[:, None], np.ones(count)])
    rows[:, np.arange(p), np.arange(p)] = np.where(cost[:, :p] >= rows[:, p, :p], 1, -1)
    box, live = np.ones(count), np.arange(count)
    steps, doubtful = np.full((count, p), np.nan), np.zeros(count, dtype=bool)
    for _ in range(_PIVOTS + _PIVOTS_PER_SQUARE * p * p):
        inverse = np.linalg.inv(rows)
        point = (inverse @ bounds[:, :, None])[:, :, 0]
        place, each = point[:, :p], np.arange(len(live))
        side = np.abs(place).argmax(axis=1)
        outside = np.abs(place[each, side]) > box * (1 + _ON_FACE)
        entering, bound = np.zeros((len(live), p + 1)), -box
        entering[each, side] = -np.sign(place[each, side])
        inside = np.flatnonzero(~outside)
        part = samples if len(inside) == len(live) else samples.take(inside)
        change = part.assigned(place[inside] * radius[inside, None]) - first[inside]
        size = (unit * radius)[inside]
        entering[inside, :p] = (downhill[inside] + change @ samples.q) / unit[inside, None]
        entering[inside, p], bound[inside] = 1, np.einsum("ij,ij->i", change, part.resid) / size
        bound_terms = np.einsum("ij,ij->i", np.abs(change), np.abs(part.resid) + scale)
        terms = entering[inside] * point[inside]
        met = np.zeros(len(live), dtype=bool)
        slack = _BOUND_ROUNDING * bound_terms / size + _VERTEX_ROUNDING * np.abs(terms).sum(axis=1)
        met[inside] = bound[inside] - terms.sum(axis=1) <= slack

        faces = rows[:, :, p] == 0
        grow = met & faces.any(axis=1)
        box[grow] *= _BOX_GROWTH
        bounds[grow[:, None] & faces] *= _BOX_GROWTH
        prices = (cost[:, None, :] @ inverse)[:, 0]
        shares = (entering[:, None, :] @ inverse)[:, 0]
        usable = shares > _LEAST_PIVOT * np.abs(shares).max(axis=1, keepdims=True)
        ratios = np.where(usable, np.maximum(prices, 0) / np.where(usable, shares, 1), np.inf)
        leaving = ratios.argmin(axis=1)
        swap = np.flatnonzero(~met)
        rows[swap, leaving[swap]], bounds[swap, leaving[swap]] = entering[swap], bound[swap]

        done = met & ~grow
        steps[live[done]] = place[done] * radius[done, None]
        doubtful[live[done]] = (2 * inverse[done, p] - prices[done]).min(axis=1, initial=0) < 0
        going = ~done & (box < _LARGEST_BOX)
        if not going.all():
            samples = samples.take(going)
            state = (live, first, downhill, unit, cost, rows, bounds, box, radius)
            live, first, downhill, unit, cost, rows, bounds, box, radius = (v[going] for v in state)
        if not len(live):
            break
    return steps, doubtful


def minimise(samples: Samples, tie_break: Array, scale: float, iterations: int) -> Array:
    """Samples x p: the step to each minimiser, or NaN if the search fails.

    Where the minimiser is not unique, this is the midpoint of those with the least and the
    greatest tie_break'step. `scale` is the residuals' spread, and `iterations` counts the
    gradient steps.
    """
    if not samples.q.shape[1]:
        return np.zeros((len(samples.resid), 0))
    near, reach = _descend(samples, scale, iterations)
    samples, radius = samples.moved(near), reach + scale / len(samples.q)
    if (length := np.linalg.norm(tie_break)) > 0:
        tie_break = tie_break / length
    steps, doubtful = _simplex(samples, tie_break, radius, scale)
    if doubtful.any():
        other, _ = _simplex(samples.take(doubtful), -tie_break, radius[doubtful], scale)
        steps[doubtful] = (steps[doubtful] + other) / 2
    return near + steps
