"""Whether the edges that hold an estimate still hold it after each deletion."""

import numpy as np

from jackreg.core.arrays import Array, Mask, squares
from jackreg.core.refits.edges import Face
from jackreg.core.refits.expansion.deleted_rows import UnitRows
from jackreg.core.refits.expansion.neighbourhood import Neighbourhood

#: A score is taken to leave its tangent by at most this many times as much as at its span's ends.
_MARGIN = 1.5


def bearing_units(face: Face, units: UnitRows) -> Mask:
    """The units that hold the rows whose edges bear the estimate."""
    bearing = np.zeros(units.count, dtype=bool)
    bearing[face.rows if units.codes is None else units.codes[face.rows]] = True
    return bearing


def still_held(
    face: Face, shares: Array, near: Neighbourhood, units: UnitRows, steps: Array, chosen: Mask
) -> Mask:
    """Those of the `chosen` units after whose steps every multiplier is surely positive.

    A multiplier is a sum of the rows' scores times their `shares` (multipliers x rows). The deleted
    rows and the linear part are computed. The rest is bounded, for ever shorter steps.
    """
    own_steps = steps if units.codes is None else steps[units.codes]
    own = units.weights * near.score(near.y, near.eta + np.einsum("ij,ji->i", own_steps, near.z))
    slopes = (shares * (near.weights * near.curvature)) @ near.z.T
    left = face.multipliers - steps @ slopes.T
    left -= np.column_stack([units.totals(own * share) for share in shares])
    held, lengths = np.zeros(units.count, dtype=bool), np.sqrt(squares(steps))
    unsure = chosen & np.all(left > 0, axis=1)
    while unsure.any():
        radius = lengths[unsure].max()
        ends = np.outer([-radius, radius], near.lengths)
        remainders = near.weights * np.abs(near.remainders(ends, slice(None))).max(axis=0)
        held |= unsure & np.all(left > _MARGIN * np.abs(shares) @ remainders, axis=1)
        unsure &= ~held & (lengths < radius / 2)
    return held
