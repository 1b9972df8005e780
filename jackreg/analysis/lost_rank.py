"""What users are told when a deletion leaves a coefficient without an estimate."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from jackreg.core.estimable import Estimable
from jackreg.errors import JackknifeError, listing
from jackreg.inputs.labels import CONSTANT_NAMES, Labels, UnitLabels, term_of
from jackreg.inputs.options import ADJUSTED, Method

#: From this many on, the dummies of one term are named together.
_FOLDED = 3


class Affected(NamedTuple):
    """The coefficients that some deletion cannot estimate.

    Attributes
    ----------
    text : their names, the single coefficients first and each factor's dummies as one
    only_dummies : whether all are dummies of such factors, or the constant
    """

    text: str
    size: int
    only_dummies: bool

    @classmethod
    def of(cls, estimable: Estimable, labels: Labels) -> "Affected":
        needs = estimable.needs() & ~estimable.is_aliased()
        # A unit that holds a treatment as well as its own dummy loses more than the others do.
        _, owner, losses = np.unique(estimable.owners, return_inverse=True, return_counts=True)
        urgency = (needs * losses[owner, None]).max(axis=0)
        order = np.argsort(-urgency, kind="stable")[: np.count_nonzero(urgency)]
        names = [labels.names[j] for j in order]
        terms = Counter(map(term_of, names))
        single = [name for name in names if terms[term_of(name)] < _FOLDED]
        single.sort(key=lambda name: name in CONSTANT_NAMES)
        folded = [f"{size:,} dummies of {term}" for term, size in terms.items() if size >= _FOLDED]
        only_dummies = bool(folded) and all(name in CONSTANT_NAMES for name in single)
        return cls(listing(single + folded), len(names), only_dummies)


def lost_rank(
    estimable: Estimable,
    method: Method,
    labels: Labels,
    units: UnitLabels,
    cause: str = "",
    offers_adjusted: bool = False,
    *,
    alone: bool = True,
    remedy: str = "",
) -> list[str]:
    """The warning that the `singular` rule calls for, or its error.

    It is not `alone` if another warning names further coefficients. Nor is that of one of the
    terms of two-way groups, which have no adjusted jackknife to turn to.
    """
    cause = cause or f"Deleting {units.naming(estimable.owners)} loses rank"
    affected = Affected.of(estimable, labels)
    if method.singular == "raise":
        raise JackknifeError(
            f"{cause}, which affects {affected.text}. Use singular='keep', which gives every "
            "coefficient that the other rows determine."
        )
    if not affected.size:
        return []
    others = np.count_nonzero(~estimable.is_aliased()) > affected.size
    rest = (
        " The other coefficients are unaffected."
        if others and alone and not method.term_noun
        else ""
    )
    if method.cov_type == ADJUSTED:
        return [
            f"{cause}, so the standard error of {affected.text} is Hansen's conservative "
            f"Moore-Penrose value. It counts what cannot be estimated without a {units.noun} as "
            "zero. So it depends on how the regressors are coded, and for the effect of a single "
            f"{units.noun} it is at least as large as the estimate, and a test of zero cannot "
            f"reject.{rest}"
        ]
    if remedy:
        advice = remedy
    elif affected.only_dummies:
        advice = f"That is to be expected of effects that belong to single {units.noun}s."
    elif offers_adjusted and not method.term_noun:
        advice = f"For a conservative value, use cov_type={ADJUSTED!r}."
    else:
        advice = (
            f"The data cannot show the uncertainty of an effect that rests on one {units.noun}. "
            "Merge rare levels, or leave the term out."
        )
    return [f"{cause}, so the jackknife standard error of {affected.text} is NaN.{rest} {advice}"]


def dropped_note(estimable: Estimable, labels: Labels, units: UnitLabels) -> str:
    """What `singular="drop"` has left out, and what that costs."""
    note = f"Left out as singular: {units.naming(estimable.owners)}."
    if not (affected := Affected.of(estimable, labels)).size:
        return note
    return f"{note} That omits part of the uncertainty of {affected.text}."
