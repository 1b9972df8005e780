"""The estimates of the absorbed effects, and which sums of them the data determine."""

from dataclasses import dataclass

import numpy as np

from jackreg.core.absorbed.effects import Effects
from jackreg.core.arrays import Array, Ints, Mask
from jackreg.core.linear.least_squares import Solution
from jackreg.core.rows import Rows

#: A prediction is arbitrary if the free move changes it by more than this share of its terms.
_UNCANCELLED = 1e-7


@dataclass
class EffectEstimates:
    """The effects that go with the slopes.

    Many sets of slopes and effects may fit the data equally well. A *free move* changes them and
    no fitted value. One that is drawn at random changes every prediction that the data leave open.

    Attributes
    ----------
    values, free_values : for each factor, the effect of each level, and its free move
    free_slopes : the free move of the slopes
    """

    values: list[Array]
    free_values: list[Array]
    free_slopes: Array

    def total(self, codes: list[Ints]) -> Array:
        """The sum of each row's effects. It is NaN where a code is -1."""
        terms = [np.append(each, np.nan)[own] for each, own in zip(self.values, codes, strict=True)]
        return np.asarray(np.sum(terms, axis=0))

    def is_arbitrary(self, x: Array, codes: list[Ints]) -> Mask:
        """For each new row, whether other estimates that fit as well would predict otherwise."""
        moves = np.array([each[own] for each, own in zip(self.free_values, codes, strict=True)])
        size = 1 + np.abs(x) @ np.abs(self.free_slopes) + np.abs(moves).sum(axis=0)
        return np.asarray(np.abs(x @ self.free_slopes + moves.sum(axis=0)) > _UNCANCELLED * size)


def _effects_of(effects: Effects, response: Array) -> list[Array]:
    """Each factor's effects in a fit of the response. A connected set's first level is zero."""
    weighted = response if effects.root_weights is None else response * effects.root_weights
    of_further = effects.coefficients(weighted[:, None])[1][:, 0]
    values: list[Array] = [np.zeros(len(each)) for each in effects.lengths]
    for j, span in effects.spans.items():
        own, connected = of_further[span] / effects.lengths[j], effects.connected[j]
        values[j] = own - own[np.unique(connected, return_index=True)[1]][connected]
        response = response - values[j][effects.factors[j]]
    weighted = response if effects.root_weights is None else response * effects.root_weights
    values[effects.largest] = effects.level_dummies.T @ weighted / effects.lengths[effects.largest]
    return values


def estimate_effects(rows: Rows, effects: Effects, slopes: Solution) -> EffectEstimates:
    rng, estimable = np.random.default_rng(0), slopes.estimable
    sizes = np.where(slopes.lengths > 0, estimable.scale, np.abs(rows.x).max(axis=0))
    free_slopes = rng.uniform(1, 2, len(estimable.aliased)) @ estimable.aliased
    if estimable.references is not None:
        free_slopes[estimable.references] = 0
    free_slopes /= np.where(sizes > 0, sizes, 1)
    drawn = [rng.normal(size=len(each)) for each in effects.lengths]
    moved = rows.x @ free_slopes + sum(map(np.take, drawn, effects.factors))
    undone = _effects_of(effects, moved)
    return EffectEstimates(
        _effects_of(effects, rows.y - rows.x @ slopes.params),
        [each - back for each, back in zip(drawn, undone, strict=True)],
        free_slopes,
    )
