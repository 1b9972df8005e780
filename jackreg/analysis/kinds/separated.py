"""A fit in which some coefficients are infinite, and the others have finite limits."""

import numpy as np

from jackreg.analysis.inference import aliased_caution
from jackreg.analysis.lost_rank import OTHER_REFERENCE, holds_a_reference, naming_by_terms
from jackreg.core.arrays import Ints, Mask
from jackreg.inputs.labels import Labels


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
