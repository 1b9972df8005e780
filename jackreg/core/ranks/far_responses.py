"""Responses so far from the rest, such as fill values, that only their ranks matter.

While no residual crosses a gap between the responses, the gap's width adds a constant to the
dispersion. So a narrower gap has the same minimiser, and does not cost the search its digits.
"""

from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import Array, Mask
from jackreg.core.ranks import ties

#: In spreads of the response: far beyond ordinary fitted values, at a cost of only four digits.
_WIDTH = 1e4
#: The midpoint of minimisers that reach across a gap spans half of it, so a fit must span less.
_CLEARANCE = 0.25


class Narrowed(NamedTuple):
    """The response with its widest gaps narrowed to `width`, and its middle left in place."""

    y: Array
    width: float

    def holds_for(self, fitted: Array) -> Mask:
        """For each row of fitted values, whether they leave the narrowed gaps open."""
        return np.asarray(np.ptp(fitted, axis=-1) < _CLEARANCE * self.width)


def narrowed(y: Array) -> Narrowed | None:
    """None if the response has no gap to narrow."""
    width = _WIDTH * ties.spread(y)
    if not 0 < width < np.ptp(y):
        return None
    order = np.argsort(y)
    ordered, middle = y[order], len(y) // 2
    gaps = np.diff(ordered)
    if not len(wide := np.flatnonzero(gaps > 2 * width)):
        return None
    gaps[wide] = width
    low, high = wide[wide < middle].max(initial=-1) + 1, wide[wide >= middle].min(initial=len(gaps))
    ordered[:low] = ordered[low] - np.cumsum(gaps[:low][::-1])[::-1]
    ordered[high + 1 :] = ordered[high] + np.cumsum(gaps[high:])
    return Narrowed(ordered[np.argsort(order)], width)
