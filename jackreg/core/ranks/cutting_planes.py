"""The least dispersion by cutting planes, for many samples at once.

The dispersion is the largest of finitely many linear functions of the slopes, one for each
ordering of the residuals, and sorting finds the largest at any point. So minimising it is a
linear programme whose violated constraint costs one sort. The dual simplex method walks to the
optimal vertex, with p + 1 constraints in hand and no pairs. Ties do not hinder it, but its pivots
grow faster than p^2.
"""

import numpy as np

from jackreg.core.arrays import Array, Mask
from jackreg.core.ranks.samples import Ends, Samples, Search, flat_order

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


def cut_to_minimum(samples: Samples, search: Search, radius: Array, largest_box: float) -> Ends:
    """The minimisers, which are expected within `radius`, and sought within `largest_box` radii."""
    least, doubtful = _simplex(samples, search, radius, largest_box)
    greatest = least.copy()
    if doubtful.any():
        opposite = search._replace(tie_break=-search.tie_break)
        part = samples.take(doubtful)
        greatest[doubtful], _ = _simplex(part, opposite, radius[doubtful], largest_box)
    return Ends(least, greatest)


def _simplex(
    samples: Samples, search: Search, radius: Array, largest_box: float
) -> tuple[Array, Mask]:
    """Minimise the dispersion plus a vanishing multiple of tie_break'step.

    Returns the steps (NaN on failure), and whether the opposite tie-break could end elsewhere.
    The unknowns are the step in units of `radius`, and the dispersion's rise. A box keeps the
    first vertices near, and grows while it binds.
    """
    count, p = samples.held.shape
    first = samples.assigned(flat_order(samples.resid))
    downhill = samples.downhill(first)
    unit = np.maximum(np.abs(downhill).max(axis=1), search.least_gradient)
    cost = np.column_stack([np.outer(search.tie_weight / unit, search.tie_break), np.ones(count)])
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
        inside = np.flatnonzero(~outside) if outside.any() else slice(None)
        part = samples.take(inside)
        order = flat_order(part.resid_after(place[inside] * radius[inside, None]))
        change, size = part.assigned(order) - first[inside], (unit * radius)[inside]
        resid = np.where(change != 0, part.resid, 0)  # A row that is left out keeps its score.
        entering[inside, :p] = (downhill[inside] + part.times_design(change)) / unit[inside, None]
        entering[inside, p], bound[inside] = 1, np.einsum("ij,ij->i", change, resid) / size
        bound_terms = np.einsum("ij,ij->i", np.abs(change), np.abs(resid) + search.scale)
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
        going = ~done & (box < largest_box)
        if not going.all():
            samples = samples.take(going)
            state = (live, first, downhill, unit, cost, rows, bounds, box, radius)
            live, first, downhill, unit, cost, rows, bounds, box, radius = (v[going] for v in state)
        search.tick()
        if not len(live):
            break
    return steps, doubtful
