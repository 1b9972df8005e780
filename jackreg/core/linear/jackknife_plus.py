"""The jackknife+ limits of Barber, Candes, Ramdas and Tibshirani (2021).

Each limit is an order statistic of n values, which depend on the new row. But a deletion moves a
prediction so little that most values are surely below it or surely above it, for all new rows in
a neighbourhood. Only the others are computed, and their number does not grow with n.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import EPS, WORKSPACE, Array, Ints, Mask, spans, squares
from jackreg.core.linear.influence import RowEffects

#: Dividing a neighbourhood costs more than it saves below this many values in all,
_FEW_VALUES = 2**17
#: or below this many for each new row, plus the second number for each coefficient.
_FEW_ROWS, _FEW_ROWS_PER_COEFFICIENT = 32, 4


class _Candidates(NamedTuple):
    """The rows that may give an order statistic. At a point z, a row's value is reach + z'step.

    Attributes
    ----------
    lengths : those of the steps
    place : that of the order statistic among these rows, from 0
    rounding : a difference that is lost when a value is added to a prediction
    """

    reach: Array
    steps: Array
    lengths: Array
    place: int
    rounding: float

    def near(self, centre: Array, radius: float) -> "_Candidates":
        """Those that may still give it at some point within `radius` of `centre`."""
        values, slack = self.reach + self.steps @ centre, radius * self.lengths
        least, most = values - slack, values + slack
        low, high = (np.partition(each, self.place)[self.place] for each in (least, most))
        below, above = most < low, least > high
        kept, place = np.flatnonzero(~(below | above)), self.place - int(np.count_nonzero(below))
        if high <= low + self.rounding:
            # In an exact fit most values tie, but the bounds alone settle the limit.
            return self._replace(
                reach=np.array([low]),
                steps=np.zeros((1, len(centre))),
                lengths=np.zeros(1),
                place=0,
            )
        return self._replace(
            reach=self.reach[kept], steps=self.steps[kept], lengths=self.lengths[kept], place=place
        )

    def order_statistic(self, points: Array) -> Array:
        found = np.empty(len(points))
        for span in spans(len(points), WORKSPACE // len(self.reach)):
            values = points[span] @ self.steps.T
            values += self.reach
            values.partition(self.place)
            found[span] = values[:, self.place]
        return found


def _divide(offsets: Array, distances: Array) -> Mask:
    """One of two parts of some points: the few that lie far out, or else one side of them."""
    far = distances > distances.max() / 2
    if np.count_nonzero(far) < len(far) / 2:
        return np.asarray(far)
    widest = offsets[:, squares(offsets.T).argmax()]
    return np.asarray(widest > (widest.min() + widest.max()) / 2)


def _neighbourhoods(
    points: Array, sides: list[_Candidates]
) -> Iterator[tuple[Ints, Array, list[_Candidates]]]:
    """Divide the points until each part has few candidates on each side.

    Yields the positions of a part, its points (one, if all are equal), and its candidates.
    """
    few_rows = _FEW_ROWS + _FEW_ROWS_PER_COEFFICIENT * points.shape[1]
    pending: list[tuple[Ints, list[_Candidates]]] = [(np.arange(len(points)), sides)]
    while pending:
        which, sides = pending.pop()
        some = points[which]
        centre = some.mean(axis=0)
        offsets = some - centre
        distances = np.sqrt(squares(offsets))
        if distances.min() == distances.max() and (some == some[0]).all():
            yield which, some[:1], sides
            continue
        sides = [side.near(centre, distances.max()) for side in sides]
        if max(len(side.reach) for side in sides) > max(few_rows, _FEW_VALUES / len(which)):
            part = _divide(offsets, distances)
            if part.any() and not part.all():
                pending += [(which[part], sides), (which[~part], sides)]
                continue
        yield which, some, sides


def jackknife_plus(
    effects: RowEffects, exog: Array, order: int, advance: Callable[[int], object]
) -> Array:
    """The lower and upper limits for each row of `exog`, as two columns.

    The upper one is the `order`-th smallest of x'b_(i) + |deleted residual i|. A row whose
    deletion loses rank cannot be predicted, so it counts as an infinite residual. A new row that
    is too large for floating point gets NaN. `advance` is told of the rows as they are done.
    """
    if order > len(effects.resid):
        return np.tile([-np.inf, np.inf], (len(exog), 1))
    deleted = np.nan_to_num(effects.resid_deleted)
    reach = np.where(effects.one_minus_w > 0, np.abs(deleted), np.inf)
    steps, lengths = effects.q * -deleted[:, None], np.sqrt(effects.leverage) * np.abs(deleted)
    fit = effects.solution
    rounding = EPS * float(np.median(np.abs(effects.q @ (fit.factor @ fit.params))))
    # The lower limit is the upper one of the opposite steps, with its sign changed.
    sides = [_Candidates(reach, each, lengths, order - 1, rounding) for each in (-steps, steps)]
    points, limits = exog @ fit.basis, np.full((len(exog), 2), np.nan)
    if not len(finite := np.flatnonzero(np.isfinite(squares(points)))):
        return limits
    for which, some, (lower, upper) in _neighbourhoods(points[finite], sides):
        limits[finite[which], 0] = -lower.order_statistic(some)
        limits[finite[which], 1] = upper.order_statistic(some)
        advance(len(which))
    return np.asarray(limits + (exog @ fit.params)[:, None])
