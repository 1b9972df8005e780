"""Hansen's jackknife of true refits, with the K and a that the units' information gives."""

from dataclasses import replace

import numpy as np

from jackreg.core.adjustment.adjustment import Adjustment
from jackreg.core.adjustment.information import Information
from jackreg.core.arrays import Array, Ints, triangle
from jackreg.core.deletions import Deletions
from jackreg.core.distribution import Distribution
from jackreg.core.linear.covariances import check_enough_left
from jackreg.engine.covariances import (
    Inference,
    describe_adjusted,
    distribution_cautions,
    finish,
)
from jackreg.engine.fit import Fit
from jackreg.engine.lost_rank import Losses
from jackreg.engine.notes import as_notes
from jackreg.inputs.options import ADJUSTED, BALANCED, Method


def _least_norm(
    fit: Fit, deletions: Deletions, information: Information, omitted: Ints
) -> tuple[Array, Ints]:
    """The steps, with Hansen's Moore-Penrose value where a deletion loses rank, and those units.

    That value stands in for a coefficient that is unknown. One that is infinite, as under
    separation, has no finite stand-in that would be conservative. Nor is there one without a
    working design.
    """
    steps, resolved, (units, mapping) = deletions.steps.copy(), [], information
    for unit in units.heavy if fit.has_working_design else ():
        lost = np.count_nonzero(deletions.estimable.owners == unit.unit)
        is_plain = unit.unit not in deletions.failures and unit.unit not in omitted
        if lost and lost == len(unit.lost) and is_plain:
            landing = units.solution.factor @ (fit.center + fit.solution.basis @ steps[unit.unit])
            steps[unit.unit] -= (unit.null_projection @ landing) @ unit.lost @ mapping.T
            resolved.append(unit.unit)
    return steps, np.array(resolved, dtype=int)


def adjusted_refits(
    fit: Fit, method: Method, deletions: Deletions, information: Information
) -> Inference:
    estimable, every = deletions.estimable, np.arange(len(deletions.steps))
    kept, review = deletions.kept(method.singular), fit.review(method, deletions)
    check_enough_left(len(kept), len(every))
    omitted = np.setdiff1d(every, kept, assume_unique=True)
    steps, resolved = _least_norm(fit, deletions, information, omitted)
    unknown = np.setdiff1d(estimable.owners, [*resolved, *omitted]).astype(int)
    whole = round(deletions.copies_of(every).sum())
    kind = Adjustment if fit.design is None else fit.design.adjustment
    adjustment = kind(
        [unit for unit in information.units.heavy if unit.unit not in omitted],
        len(kept),
        mapping=information.mapping,
        omitted=omitted if len(omitted) else None,
        units=lambda: information.units,
    )
    distribution = Distribution(
        triangle(steps[kept] * np.sqrt(deletions.copies_of(kept))[:, None]),
        estimable.owned_by(unknown, unknown),
        float(whole - fit.solution.parameters if method.groups is None else len(kept) - 1),
        review.floor,
        adjustment,
    )
    notes, naming = describe_adjusted(method, whole), fit.naming(method)
    if method.singular != "keep" or not len(unknown):
        inference = Inference(distribution, None, notes)
        return finish(inference, estimable, method, naming, deletions.failures, review)
    labels, units, _ = naming()
    losses = Losses(estimable, method, labels, units, deletions.failures, review.remedy)
    notes += as_notes("units", [review.note, losses.note(is_nan=not len(resolved))])
    notes += as_notes("caution", _cautions(losses, unknown, resolved))
    notes += distribution_cautions(distribution, naming, folded=losses.folded())
    return Inference(
        distribution, None, notes + as_notes("caution", review.cautions), losses.folded()
    )


def _cautions(losses: Losses, unknown: Ints, resolved: Ints) -> list[str]:
    """Of what is NaN, and of what has a Moore-Penrose value besides."""
    cautions = []
    for units, as_type in ((unknown, BALANCED), (resolved, ADJUSTED)):
        if len(units):
            part = replace(
                losses,
                estimable=losses.estimable.owned_by(units, units),
                method=replace(losses.method, cov_type=as_type),
                among=losses,
            )
            cautions += part.cautions(alone=not len(resolved))
    return cautions
