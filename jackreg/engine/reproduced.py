"""Whether our own fit of the full sample reproduces the user's, and is finite."""

from typing import Any, NamedTuple

import numpy as np

from jackreg.core.arrays import Array, Ints, Mask, squares
from jackreg.engine.covariances import aliased_caution
from jackreg.engine.fit import Fit
from jackreg.engine.lost_rank import OTHER_REFERENCE, holds_a_reference, naming_by_terms
from jackreg.inputs.labels import Labels

#: In standard errors: a fit this near to its own refit is the same estimate.
REPRODUCED = 0.02
#: The way out for a fit that cannot be repeated.
ANY_FIT = "give jackknife_statistic the data and a function that fits them"


class Furthest(NamedTuple):
    name: Any
    given: float
    refitted: float


class Gap:
    """The distance of each coefficient from its refit, in standard errors.

    `root` is that of their covariance, in coordinates. Aliased coefficients have no distance.
    """

    def __init__(self, fit: Fit, refitted: Array, root: Array) -> None:
        self._fit, self._refitted = fit, refitted
        moves, errors = np.abs(refitted - fit.params), np.sqrt(squares(fit.solution.basis @ root.T))
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = moves / errors
        self.distances = np.where(fit.solution.estimable.is_aliased() | (moves == 0), 0, distances)

    def beyond(self, allowed: Array | float = REPRODUCED) -> Mask:
        return np.asarray(~(self.distances <= allowed))

    def furthest(self, allowed: Array | float = 1.0) -> Furthest:
        j = int(np.argmax(self.distances / allowed))
        return Furthest(self._fit.labels.names[j], self._fit.params[j], self._refitted[j])


def disagreement(fit: Fit, slack: float | Array, method: str) -> str:
    """For a closed form: a sentence, if `params` are further than `slack` from the solution."""
    gap = Gap(fit, fit.solution.params, np.eye(fit.solution.rank))
    if not (off := gap.beyond(slack)).any():
        return ""
    _, given, solved = gap.furthest()
    return (
        f"The fit's params disagree with the accurate {method} solution for "
        f"{fit.labels.naming(off)}: {given:.8g} against {solved:.8g}."
    )


# A fit in which some coefficients are infinite, and the others have finite limits.


def separation_cautions(labels: Labels, aliased: Mask, infinite: Ints, rows: str) -> list[str]:
    """The `infinite` coefficients count among the `aliased`. `rows` names those that they fit."""
    is_infinite = np.isin(np.arange(len(aliased)), infinite)
    names = naming_by_terms([labels.names[j] for j in infinite])
    caution = (
        "The full sample shows "
        f"separation{f': the fit predicts {rows} perfectly' if rows else ''}, as it does a site "
        f"without events. So the estimate of {names} is infinite. Its value in params is just "
        "where statsmodels stopped, and its standard error is NaN. The other coefficients have "
        "finite limits, and their standard errors hold."
    )
    if holds_a_reference(is_infinite, labels):
        caution += f" Those rows are a factor's reference level. {OTHER_REFERENCE}"
    others = aliased & ~is_infinite
    return [caution, *([aliased_caution(labels, others)] if others.any() else [])]
