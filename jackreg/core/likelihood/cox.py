"""Cox's partial likelihood and its score, in time linear in the number of rows."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import Array, Ints, Mask, sum_by
from jackreg.core.likelihood.ascent import Objective
from jackreg.core.likelihood.curvature import sum_of_products


class _Stratum:
    """The risk sets of one stratum. A row is at risk from its entry to its time, both included."""

    def __init__(self, data: "Survival", rows: Ints) -> None:
        self.x, self.offset, self.event = data.x[rows], data.offset[rows], data.event[rows]
        time = data.time[rows]
        times, ties = np.unique(time[self.event], return_counts=True)
        self.count = len(times)
        # A row is in the risk sets from `first` up to, and not including, `stop`.
        self.first = np.searchsorted(times, data.entry[rows])
        self.stop = np.searchsorted(times, time, "right")
        self.at_risk = self.first < self.stop
        # The likelihood has a term for each event. Efron's takes out a share of the tied events.
        self.term_time = np.repeat(np.arange(self.count), ties)
        earlier = np.arange(len(self.term_time)) - (np.cumsum(ties) - ties)[self.term_time]
        self.share = data.efron * earlier / ties[self.term_time]

    def _risks(self, params: Array) -> tuple[Array, Array]:
        """Each row's log hazard, and each term's sum of the hazards at risk."""
        eta = np.where(self.at_risk, self.x @ params + self.offset, -np.inf)
        eta -= eta.max()
        hazards, size = np.exp(eta), self.count + 1
        changes = np.bincount(self.stop, hazards, size) - np.bincount(self.first, hazards, size)
        totals = np.cumsum(changes[:0:-1])[::-1]
        tied = np.bincount(self.stop[self.event] - 1, hazards[self.event])
        return eta, totals[self.term_time] - self.share * tied[self.term_time]

    def loglike(self, params: Array) -> float:
        eta, risks = self._risks(params)
        return float(eta[self.event].sum() - np.log(risks).sum())

    def score(self, params: Array) -> Array:
        eta, risks = self._risks(params)
        baseline = np.concatenate([[0], np.cumsum(np.bincount(self.term_time, 1 / risks))])
        exposure = baseline[self.stop] - baseline[self.first]
        spared = np.bincount(self.term_time, self.share / risks)
        exposure[self.event] -= spared[self.stop[self.event] - 1]
        return np.asarray((self.event - np.exp(eta) * exposure) @ self.x)

    def _over_terms(self, values: Array) -> Array:
        """For each row, the sum of a row of `values` for each term at which it is at risk."""
        by_time = sum_by(self.term_time, values, self.count)
        running = np.vstack([np.zeros(values.shape[1]), np.cumsum(by_time, axis=0)])
        sums = running[self.stop] - running[self.first]
        spared = sum_by(self.term_time, values * self.share[:, None], self.count)
        sums[self.event] -= spared[self.stop[self.event] - 1]
        return np.asarray(sums)

    def information(self, codes: Ints, count: int, params: Array, axes: Array) -> Array:
        """For each code, the sum over its rows i and the terms k of s_ki (x_i - m_k)(x_i - m_k)'.

        s_ki is the row's share of that risk set, and m_k the set's mean.
        """
        (eta, risks), x, size = self._risks(params), self.x @ axes, self.count + 1
        hazards = np.exp(eta)[:, None]
        changes = sum_by(self.stop, hazards * x, size) - sum_by(self.first, hazards * x, size)
        at_risk = np.cumsum(changes[:0:-1], axis=0)[::-1]
        tied = sum_by(self.stop[self.event] - 1, (hazards * x)[self.event], self.count)
        means = at_risk[self.term_time] - self.share[:, None] * tied[self.term_time]
        means, risks = means / risks[:, None], risks[:, None]
        shares, centres = (
            hazards * self._over_terms(1 / risks),
            hazards * self._over_terms(means / risks),
        )
        grams = sum_of_products(codes, count, shares * x - centres, x)
        grams -= sum_of_products(codes, count, x, centres)
        for j, column in enumerate(means.T):
            squared = hazards * self._over_terms(means * column[:, None] / risks)
            grams[:, j] += sum_by(codes, squared, count)
        return grams


def _loglike(strata: list[_Stratum], params: Array) -> float:
    return sum(stratum.loglike(params) for stratum in strata)


def _score(strata: list[_Stratum], params: Array) -> Array:
    return sum((stratum.score(params) for stratum in strata), np.zeros(len(params)))


class Survival(NamedTuple):
    """Survival data. `strata` lists the rows of each, and ties follow Efron or else Breslow."""

    x: Array
    offset: Array
    entry: Array
    time: Array
    event: Mask
    strata: list[Ints]
    efron: bool

    def objective(self, keep: Mask) -> Objective:
        kept = (rows[keep[rows]] for rows in self.strata)
        strata = [_Stratum(self, rows) for rows in kept if self.event[rows].any()]
        return Objective(partial(_loglike, strata), partial(_score, strata))

    def information(self, codes: Ints, params: Array, axes: Array) -> Array:
        grams = np.zeros((int(codes.max()) + 1, axes.shape[1], axes.shape[1]))
        for rows in (rows for rows in self.strata if self.event[rows].any()):
            units, own = np.unique(codes[rows], return_inverse=True)
            grams[units] += _Stratum(self, rows).information(own, len(units), params, axes)
        return grams
