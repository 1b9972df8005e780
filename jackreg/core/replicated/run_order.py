"""Whether the runs of a cells x replications table stand in the order of their responses.

A pattern counts only if it is rare under both honest ways of running an experiment. With
independent cells, each cell's runs are in a random order of their own. With common random numbers
the cells may all rank their runs alike, and then only that shared order is random.
"""

import math
from enum import Enum, auto

import numpy as np
from scipy import special

from jackreg.core.arrays import Array, Mask, squares

#: The most cells and runs that are examined. Sorting shows in an evenly spaced sample of them.
_CELLS, _RUNS = 64, 32
#: A pattern is not put down to chance if it is as rare as this.
_RARE = 1e-3
#: As rare as this, a trend is doubtful.
_UNUSUAL = 0.01


class RunOrder(Enum):
    """How far the order of the runs follows the response."""

    UNSORTED = auto()
    DOUBTFUL = auto()
    SORTED = auto()


def _is_monotone(table: Array) -> Mask:
    """Whether each row never falls, or never rises."""
    left, right = table[..., :-1], table[..., 1:]
    return np.asarray((left <= right).all(axis=-1) | (left >= right).all(axis=-1))


def _evenly(count: int, most: int) -> slice | list[int]:
    return slice(None) if count <= most else [i * (count - 1) // (most - 1) for i in range(most)]


def _unit_ranks(table: Array) -> Array:
    """Each row's mid-ranks, centred and of unit length, so that products are Spearman's rho."""
    ranks = np.sign(table[..., :, None] - table[..., None, :]).sum(axis=-1)
    return np.asarray(ranks / np.sqrt(np.maximum(squares(ranks), 1))[..., None])


def _normal_chance(z: float) -> float:
    return math.erfc(abs(z) / math.sqrt(2))


def _chance_of_rises(table: Array) -> float:
    """Of so many more rises than falls, or the reverse, from each run to the next."""
    cells, runs = table.shape
    return _normal_chance(np.sign(np.diff(table)).sum() / math.sqrt(cells * (runs + 1) / 3))


def _is_rarely_monotone(table: Array) -> bool:
    """For monotone cells: whether few of the orders of their values are monotone too."""
    # t tied values can stand in t! orders, and t! is the product of their places in the tie.
    places = np.tril(table[:, :, None] == table[:, None, :]).sum(axis=-1)
    chances = 2 * np.prod(places / np.arange(1, table.shape[1] + 1), axis=1)
    return bool(np.prod(chances) < _RARE)


def _has_shared_order(profile: Array, position: Array) -> bool:
    """Whether the cells' combined ranking of the runs follows their position beyond chance."""
    if _is_monotone(profile):
        return True
    rho = min(abs(float(_unit_ranks(profile) @ position)), 1)
    trend = special.betainc((len(profile) - 2) / 2, 0.5, 1 - rho**2)
    return bool(min(trend, _chance_of_rises(profile[None])) < _RARE)


def run_order(table: Array) -> RunOrder:
    """Whether the runs are sorted by the response within cells, wholly or in large part."""
    table = table[_evenly(len(table), _CELLS)][:, _evenly(table.shape[1], _RUNS)]
    cells, runs = table.shape
    monotone = _is_monotone(table).all()
    # Cells that all rise, or all fall, always count: a small design can show no more than that.
    one_direction = (table[:, 0] <= table[:, -1]).all() or (table[:, 0] >= table[:, -1]).all()
    if monotone and (one_direction or _is_rarely_monotone(table)):
        return RunOrder.SORTED
    ranks, position = _unit_ranks(table), np.arange(runs) - (runs - 1) / 2
    position /= math.sqrt(position @ position)
    rho = ranks @ position  # In a random order, each has the variance 1 / (runs - 1).
    trend = _normal_chance(rho.sum() * math.sqrt((runs - 1) / cells))
    # Rises also find data that were sorted in batches.
    common = min(trend, _chance_of_rises(table))
    if common < _RARE and _has_shared_order(ranks.sum(axis=0), position):
        return RunOrder.SORTED
    # Cells may be sorted in opposite directions, or only some of them.
    separate = special.chdtrc(cells, (runs - 1) * (rho @ rho))
    if separate < _RARE and _has_shared_order(rho @ ranks, position):
        return RunOrder.SORTED
    return RunOrder.DOUBTFUL if monotone or trend < _UNUSUAL else RunOrder.UNSORTED
