"""The least dispersion by the simplex method on tied residuals, for one sample of many slopes.

At a vertex of the dispersion, p pairs of residuals are tied. An edge opens one of these ties and
keeps the others. The walk takes the steepest edge downhill, past any number of changes of rank,
and ends it where two other residuals meet. A few edges for each slope reach the minimum.

More than p ties would stall the walk, so it runs on residuals with a little noise added. Its last
vertex is then computed without the noise, and is a minimiser if the residuals keep their order.
"""

from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import EPS, Array, Ints, squares
from jackreg.core.ranks.samples import Ends, Samples, Search

#: The sizes of noise that are tried in turn, as shares of the spread. The last is rounding error.
_NOISE = (1e-6, 1e-9, 1e-12)
#: Residuals that are out of order by less than this share of the spread are tied.
_TIED = 1e-11
#: So are large residuals that differ by this share of themselves.
_ROUNDING = 4 * EPS
#: The walk fails after the first number of edges, plus the second for each slope.
_EDGES, _EDGES_PER_SLOPE = 200, 100
#: An edge is left once its slope has flattened to this share of the first.
_FLATTENED = 0.3
#: A trial length that falls short grows by this factor.
_GROWTH = 3
#: The trial lengths along one edge, which are enough to halve any interval down to rounding.
_TRIALS = 100
#: Two rows move together if their speeds differ by less than this share of the greatest.
_SAME_SPEED = 1e-10


class _StuckError(Exception):
    """The dispersion falls for ever along an edge, or rounding has stalled the walk."""


class _Meeting(NamedTuple):
    """A length along an edge at which the rows at `place` and the next in `order` meet."""

    length: float
    order: Ints
    place: int


class _Edge:
    """Sorted residuals that move at constant speeds, with the dispersion's slope on the way."""

    def __init__(self, resid: Array, speeds: Array, scores: Array, slope: float) -> None:
        self.resid, self.speeds, self.scores, self.slope = resid, speeds, scores, slope
        self.same_speed = _SAME_SPEED * np.abs(speeds).max()

    def meeting(self, order: Ints, resid: Array, speeds: Array, ahead: bool) -> _Meeting | None:
        """The next meeting of neighbours in `order`, or else the last before it."""
        closing = speeds[:-1] - speeds[1:]
        places = np.flatnonzero((closing if ahead else -closing) > self.same_speed)
        if not len(places):
            return None
        lengths = (resid[places + 1] - resid[places]) / closing[places]
        first = lengths.argmin() if ahead else lengths.argmax()
        return _Meeting(float(lengths[first]), order, int(places[first]))

    def first_meeting(self) -> _Meeting:
        found = self.meeting(np.arange(len(self.resid)), self.resid, self.speeds, ahead=True)
        if found is None:
            raise _StuckError
        return found

    def end(self, trial: float) -> _Meeting:
        """A meeting near the lowest point, and not beyond it, so that the dispersion has fallen.

        The dispersion is linear between meetings. Each trial is where the lines on the two sides
        of the lowest point cross.
        """
        low, low_slope, low_level = self.first_meeting(), self.slope, 0.0
        high, high_slope, high_level = np.inf, 0.0, 0.0
        for _ in range(_TRIALS):
            if high == np.inf:
                trial = max(trial, 2 * low.length)
            else:
                trial = (low_level - high_level) / (high_slope - low_slope)
                if not low.length < trial < high:
                    trial = (low.length + high) / 2
            order = np.argsort(self.resid + trial * self.speeds, kind="stable")
            resid, speeds = self.resid[order], self.speeds[order]
            slope = self.slope + float(self.scores @ (speeds - self.speeds))
            level = float(self.scores @ (resid - self.resid))
            falling = slope < 0
            found = self.meeting(order, resid, speeds, ahead=falling)
            if found is None:
                if falling:
                    raise _StuckError
                return low
            if falling:
                low, low_slope, low_level = found, slope, level
                trial *= _GROWTH
            else:
                high, high_slope, high_level = found.length, slope, level
            if low_slope > _FLATTENED * self.slope or low.length >= high * (1 - _SAME_SPEED):
                break
        return low


class _Walk:
    """The rows in the order of their residuals, in blocks that are tied.

    Attributes
    ----------
    rows : the row at each place
    blocks : a label for each place, which its neighbours share if they are tied with it
    axes : the slopes that are still held at their start, in place of ties not yet found
    """

    def __init__(self, q: Array, resid: Array, scores: Array, held: Array, search: Search) -> None:
        self.q, self.given, self.scores, self.held, self.search = q, resid, scores, held, search
        self.rows: Ints = np.arange(len(resid))
        self.blocks: Ints = self.rows.copy()
        self.axes, self.resid = np.eye(q.shape[1]), resid
        self.noise = search.scale * np.random.default_rng(0).random(len(resid))
        self.trial = search.scale

    def minimum(self, tie_break: Array) -> tuple[Array, bool]:
        """The minimiser with the least tie-break, and whether others may exist."""
        for noise in _NOISE:
            self._settle(self.given + noise * self.noise)
            doubtful = self._descend(tie_break)
            step = self._vertex(self.given)
            resid = (self.given - self.q @ step)[self.rows]
            tolerance = _TIED * self.search.scale + _ROUNDING * np.abs(resid)
            if (np.maximum.accumulate(resid) - resid <= tolerance).all():
                return step + self._correction(resid, tolerance), doubtful
        raise _StuckError

    def _correction(self, resid: Array, tolerance: Array) -> Array:
        """Fit a vertex to all its ties, since any p of them can magnify their rounding errors."""
        gaps, p = np.diff(resid), self.q.shape[1]
        ties = np.union1d(np.flatnonzero(np.abs(gaps) <= tolerance[1:]), self._links())
        if len(ties) == p:
            return np.zeros(p)
        return np.asarray(np.linalg.lstsq(self._constraints(ties), -gaps[ties], rcond=None)[0])

    def _links(self) -> Ints:
        """The places whose rows are tied with the next."""
        return np.flatnonzero(self.blocks[1:] == self.blocks[:-1])

    def _constraints(self, links: Ints) -> Array:
        return np.concatenate([self.q[self.rows[links]] - self.q[self.rows[links + 1]], self.axes])

    def _vertex(self, given: Array) -> Array:
        links = self._links()
        gaps = given[self.rows[links]] - given[self.rows[links + 1]]
        return np.linalg.solve(self._constraints(links), np.r_[gaps, np.zeros(len(self.axes))])

    def _settle(self, given: Array) -> None:
        """Stand at the vertex that the present ties have among other residuals."""
        resid = (given - self.q @ self._vertex(given))[self.rows]
        self.resid = _level_blocks(resid, self._links())
        self._reorder(np.argsort(self.resid, kind="stable"))

    def _reorder(self, order: Ints) -> None:
        self.rows, self.blocks, self.resid = self.rows[order], self.blocks[order], self.resid[order]

    def _downhill(self) -> Array:
        assigned = np.empty(len(self.rows))
        assigned[self.rows] = self.scores
        return np.asarray(self.held + assigned @ self.q)

    def _edges(self, links: Ints, tie_break: Array) -> Array:
        """Edges x slopes: a step that opens each link by 1, and then one along each axis.

        A block can open in many ways. Its rows are first put in the order of the scores that
        would make the gradient zero, and then if any way leads downhill, one of its links does.
        """
        edges = np.linalg.inv(self._constraints(links)).T
        prices = edges[: len(links)] @ (self.search.tie_weight * tie_break - self._downhill())
        balancing = self.scores.copy()
        balancing[links] += prices
        balancing[links + 1] -= prices
        tied = np.union1d(links, links + 1)
        starts = np.cumsum(self.blocks[tied] != self.blocks[tied - 1])
        moved = tied[np.lexsort([balancing[tied], starts])]
        places = np.arange(len(self.rows))
        places[moved] = tied
        self.rows[tied] = self.rows[moved]
        lifted = 1.0 * (places[links + 1] > links[:, None]) - (places[links] > links[:, None])
        edges[: len(links)] = lifted @ edges[: len(links)]
        return edges

    def _descend(self, tie_break: Array) -> bool:
        """Walk until no edge leads downhill. Returns whether one is level."""
        weight = self.search.tie_weight
        for _ in range(_EDGES + _EDGES_PER_SLOPE * len(tie_break)):
            links = self._links()
            edges = self._edges(links, tie_break)
            edges /= np.sqrt(squares(edges))[:, None]
            slopes = -edges @ self._downhill()
            level = np.abs(slopes) <= weight
            slopes = np.where(level, weight * (edges @ tie_break), slopes)
            # An axis may be left in either direction, and must be.
            backwards = len(links) + np.flatnonzero(slopes[len(links) :] > 0)
            edges[backwards], slopes[backwards] = -edges[backwards], -slopes[backwards]
            best = int(slopes.argmin())
            if slopes[best] >= 0:
                if not len(self.axes):
                    return bool(level.any())
                best = len(links)
            self._open(best, links)
            self._follow(edges[best], None if level[best] else float(slopes[best]))
            self.search.tick()
        raise _StuckError

    def _open(self, edge: int, links: Ints) -> None:
        if edge >= len(links):
            self.axes = np.delete(self.axes, edge - len(links), axis=0)
            return
        above = self.blocks[links[edge] + 1 :]
        above[above == above[0]] = self.blocks.max() + 1

    def _follow(self, step: Array, slope: float | None) -> None:
        """Move along an edge of this slope, or a level one, and tie the rows that end it."""
        speeds = _level_blocks(-(self.q @ step)[self.rows], self._links())
        edge = _Edge(self.resid, speeds, self.scores, slope or 0.0)
        if slope is None:
            end = edge.first_meeting()
        else:
            end = edge.end(-slope * self.trial)
            if end.length > 0:
                self.trial = (self.trial * end.length / -slope) ** 0.5
        self.resid = self.resid + end.length * speeds
        self._reorder(end.order)
        self.blocks[self.blocks == self.blocks[end.place + 1]] = self.blocks[end.place]
        self.resid = np.maximum.accumulate(_level_blocks(self.resid, self._links()))


def _level_blocks(values: Array, links: Ints) -> Array:
    """Give each block the value of its first row, in place, so that rounding cannot part it."""
    for place in links.tolist():
        values[place + 1] = values[place]
    return values


def walk_to_minimum(samples: Samples, search: Search) -> Ends:
    """The minimisers of each sample in turn."""
    ends = Ends(np.full_like(samples.held, np.nan), np.full_like(samples.held, np.nan))
    for i, resid in enumerate(samples.resid):
        q, used = samples.q if samples.q.ndim == 2 else samples.q[i], np.isfinite(resid)
        scores = samples.scores[i, : np.count_nonzero(used)]
        walk = _Walk(q[used], resid[used], scores, samples.held[i], search)
        try:
            least, doubtful = walk.minimum(search.tie_break)
            greatest = walk.minimum(-search.tie_break)[0] if doubtful else least
        except (_StuckError, np.linalg.LinAlgError):
            continue
        ends.least[i], ends.greatest[i] = least, greatest
    return ends
