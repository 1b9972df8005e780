"""The exact minimiser of Jaeckel's dispersion, for many samples at once.

The dispersion is the largest of finitely many linear functions of the slopes, one for each
ordering of the residuals, and sorting finds the largest at any point. So minimising it is a
linear programme whose violated constraint costs one sort. Gradient steps come close, and the dual
simplex method then walks to the optimal vertex, with p + 1 constraints in hand and no pairs.
"""

from dataclasses import dataclass, replace

import numpy as np

from jackreg.core.arrays import Array, Ints, Mask, squares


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


def _descend(samples: Samples, scale: float, turns: int) -> tuple[Array, Array]:
    """Gradient steps with a secant length. Returns them, and about how far they are off."""
    steps, length = (
        np.zeros((len(samples.resid), samples.q.shape[1])),
        np.full(len(samples.resid), scale),
    )
    pull = samples.assigned() @ samples.q
    for _ in range(turns):
        steps += length[:, None] * pull
        before, pull = pull, samples.assigned(steps) @ samples.q
        left = np.sum(pull * before, axis=1) / (squares(before) + 1e-300)
        length /= np.clip(1 - left, 0.5, 4)
    return steps, length * np.abs(pull).max(axis=1)


def _simplex(samples: Samples, tilt: Array, radius: Array, scale: float) -> tuple[Array, Mask]:
    """Minimise the dispersion plus a vanishing multiple of tilt'step.

    Returns the steps (NaN on failure), and whether the opposite tilt could end elsewhere. The
    unknowns are the step in units of `radius`, and the dispersion's rise. A box keeps the first
    vertices near, and grows while it binds.
    """
    count, (n, p) = len(radius), samples.q.shape
    first = samples.assigned()
    pull = first @ samples.q
    unit = np.maximum(np.abs(pull).max(axis=1), n**-1.5)
    cost = np.column_stack([np.outer(max(1e-7 * n**-1.5, 1e-13) / unit, tilt), np.ones(count)])
    # Each constraint is rows @ unknowns >= bounds. The first p are faces of the box.
    rows, bounds = np.zeros((count, p + 1, p + 1)), np.tile(np.r_[-np.ones(p), 0], (count, 1))
    rows[:, p] = np.column_stack([pull / unit[:, None], np.ones(count)])
    rows[:, np.arange(p), np.arange(p)] = np.where(cost[:, :p] >= rows[:, p, :p], 1, -1)
    box, live = np.ones(count), np.arange(count)
    steps, doubtful = np.full((count, p), np.nan), np.zeros(count, dtype=bool)
    for _ in range(500 + 200 * p * p):
        inverse = np.linalg.inv(rows)
        point = (inverse @ bounds[:, :, None])[:, :, 0]
        place, each = point[:, :p], np.arange(len(live))
        side = np.abs(place).argmax(axis=1)
        outside = np.abs(place[each, side]) > box * (1 + 1e-9)
        entering, bound = np.zeros((len(live), p + 1)), -box
        entering[each, side] = -np.sign(place[each, side])
        inside = np.flatnonzero(~outside)
        part = samples if len(inside) == len(live) else samples.take(inside)
        change = part.assigned(place[inside] * radius[inside, None]) - first[inside]
        size = (unit * radius)[inside]
        entering[inside, :p] = (pull[inside] + change @ samples.q) / unit[inside, None]
        entering[inside, p], bound[inside] = 1, np.einsum("ij,ij->i", change, part.resid) / size
        slack = 1e-13 * np.einsum("ij,ij->i", np.abs(change), np.abs(part.resid) + scale) / size
        terms = entering[inside] * point[inside]
        met = np.zeros(len(live), dtype=bool)
        met[inside] = bound[inside] - terms.sum(axis=1) <= slack + 1e-12 * np.abs(terms).sum(axis=1)

        faces = rows[:, :, p] == 0
        grow = met & faces.any(axis=1)
        box[grow] *= 4
        bounds[grow[:, None] & faces] *= 4
        prices = (cost[:, None, :] @ inverse)[:, 0]
        shares = (entering[:, None, :] @ inverse)[:, 0]
        usable = shares > 1e-10 * np.abs(shares).max(axis=1, keepdims=True)
        leaving = np.where(
            usable, np.maximum(prices, 0) / np.where(usable, shares, 1), np.inf
        ).argmin(axis=1)
        swap = np.flatnonzero(~met)
        rows[swap, leaving[swap]], bounds[swap, leaving[swap]] = entering[swap], bound[swap]

        done = met & ~grow
        steps[live[done]] = place[done] * radius[done, None]
        doubtful[live[done]] = (2 * inverse[done, p] - prices[done]).min(axis=1, initial=0) < 0
        going = ~done & (box < 1e60)
        if not going.all():
            samples = samples.take(going)
            state = (live, first, pull, unit, cost, rows, bounds, box, radius)
            live, first, pull, unit, cost, rows, bounds, box, radius = (v[going] for v in state)
        if not len(live):
            break
    return steps, doubtful


def minimise(samples: Samples, tilt: Array, scale: float, turns: int) -> Array:
    """Samples x p: the step to each minimiser, or NaN if the search fails.

    Where the minimiser is not unique, this is the midpoint of those with the least and the
    greatest tilt'step. `scale` is the residuals' spread, and `turns` the number of gradient steps.
    """
    if not samples.q.shape[1]:
        return np.zeros((len(samples.resid), 0))
    near, reach = _descend(samples, scale, turns)
    samples, radius = samples.moved(near), reach + scale / len(samples.q)
    tilt = tilt / (np.linalg.norm(tilt) or 1)
    steps, doubtful = _simplex(samples, tilt, radius, scale)
    if doubtful.any():
        other = _simplex(samples.take(doubtful), -tilt, radius[doubtful], scale)[0]
        steps[doubtful] = (steps[doubtful] + other) / 2
    return near + steps
