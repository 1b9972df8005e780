"""What users are told when a refit through the model's likelihood differs or has no answer."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from jackreg.analysis.fit import Fit
from jackreg.analysis.inference import Inference, degenerate_caution
from jackreg.analysis.notes import Note
from jackreg.analysis.reproduced import ANY_FIT, REPRODUCED, Gap
from jackreg.core.arrays import Mask
from jackreg.core.refits.any_estimator import BOUNDARY, Estimator, quietly
from jackreg.core.refits.mixed import MixedEstimator
from jackreg.core.refits.problem import NO_CONVERGENCE
from jackreg.errors import JackknifeError
from jackreg.inputs.labels import Labels
from jackreg.statsmodels_adapter.general import advice, fit_record

#: In standard errors: a fit this near has stopped a little short of the same maximum.
_STOPPED_SHORT = 0.5
#: The same for a mixed model's variances, which statsmodels' default optimiser leaves further off,
#: and on which the fixed effects depend little.
_VARIANCE_STOPPED_SHORT = 1.0


def check_determined(stock: Any, estimator: Estimator, labels: Labels) -> None:
    """Refuse a fit for which a refit of all the rows has no answer."""
    full, solution, name = estimator.full, estimator.solution, type(stock.model).__name__
    # A mixed model's fixed effects are as well defined with a variance of zero as without.
    if not len(full.lost) or (full.trouble == BOUNDARY and isinstance(estimator, MixedEstimator)):
        return
    if full.trouble == NO_CONVERGENCE:
        raise JackknifeError(
            f"A refit of the full sample does not converge, so these {name} params "
            "cannot be reproduced. The fit may have failed, or be on a boundary, or the "
            f"likelihood may not be smooth. {advice.if_on_boundary(stock.model)}"
            f"{advice.to_converge(stock, estimator)}, or {ANY_FIT}."
        )
    lost = np.linalg.qr(solution.factor @ full.lost.T)[0].T
    undetermined = solution.estimable.affected(lost)
    raise JackknifeError(
        f"The full sample does not determine the {name} estimate of {labels.naming(undetermined)}: "
        "it is infinite (separation), on the boundary of its range, or not identified. "
        f"{advice.for_undetermined(stock.model, estimator, undetermined)}"
    )


def check_reproduced(stock: Any, estimator: Estimator, fit: Fit) -> str:
    """Refuse a fit that is not at the maximum. For one that is nearly there, give the warning."""
    if estimator.distance <= REPRODUCED:
        return ""
    allowed = np.full(len(fit.params), _STOPPED_SHORT)
    if isinstance(estimator, MixedEstimator):
        allowed[stock.k_fe :] = _VARIANCE_STOPPED_SHORT
    gap, name = Gap(fit, estimator.full.params, np.eye(fit.solution.rank)), fit.model_name
    # A quantile regression's `distance` is the smaller where its minimum is not unique.
    is_near = not gap.beyond(allowed).any() or estimator.distance <= _STOPPED_SHORT
    worst, given, converged = gap.furthest(1.0 if is_near else allowed)
    remedy = advice.to_converge(stock, estimator)
    with quietly():
        same_data = fit_record.has_same_data(stock, estimator)
    if not same_data:
        cause = "Its data or its params have changed since the fit. Fit it again"
    elif fit_record.was_bounded(stock):
        cause = "The fit was constrained or penalised, and a refit is not. Fit it without that"
    elif not is_near:
        cause = f"The fit has not converged, or was constrained or regularised. {remedy}"
    else:
        return (
            f"The {name} fit stopped a little short of convergence, with {worst} at "
            f"{given:.6g}, where the converged estimate is {converged:.6g}. The "
            f"standard errors are those of the converged estimate. {remedy}."
        )
    raise JackknifeError(
        f"A plain {name} fit of the full sample does not reproduce these params: it gives "
        f"{converged:.6g} for {worst}, and not {given:.6g}. "
        f"{cause}, or {ANY_FIT}."
    )


def with_held_parameters(inference: Inference, free: Mask, labels: Labels) -> Inference:
    """Give a note in place of a warning, if the last parameters are not `free` to vary."""
    distribution = inference.distribution
    degenerate = distribution.errors() == 0
    held = degenerate & np.pad(~free, (len(degenerate) - len(free), 0))
    if not held.any():
        return inference
    # Where other parameters are degenerate too, the general warning stands.
    stands = (degenerate & ~held).any()
    notes = [note for note in inference.notes if stands or note.kind != "degenerate"]
    text = degenerate_caution(labels.naming(held), "the fit's free= holds it fixed")
    return replace(inference, notes=[*notes, Note("units", text)])


def held_note(units: str) -> str:
    return (
        f"Without {units} the estimate of the working correlation reaches the edge of its range, "
        "so that refit holds it at a valid value. Any valid one gives a valid estimate."
    )


def remedy_for(troubles: Collection[str]) -> str:
    """The advice for these deletions, unless it is to merge rare levels."""
    if NO_CONVERGENCE in troubles:
        return "Try a simpler model, or fit it without those rows to see what they hold in place."
    if BOUNDARY in troubles:
        return (
            "A standard error does not describe an estimate this near to its boundary. Consider "
            "the model without that parameter."
        )
    return ""
