"""What users are told when a refit through the model's own likelihood has no answer."""

from collections.abc import Collection

import numpy as np

from jackreg.core.arrays import Array
from jackreg.core.refits.any_estimator import BOUNDARY
from jackreg.core.refits.mixed import MixedEstimator
from jackreg.core.refits.problem import NO_CONVERGENCE
from jackreg.errors import JackknifeError
from jackreg.inputs.labels import Labels
from jackreg.statsmodels_adapter.general.estimators import Refitter
from jackreg.statsmodels_adapter.general.refusals import ANY_FIT

#: In standard errors: a fit this near to its own refit is the same estimate.
_REPRODUCED = 0.02


def check_reproduced(refitter: Refitter, params: Array, labels: Labels, name: str) -> None:
    """Refuse a fit whose `params` a refit of all the rows does not give."""
    estimator, solution = refitter.estimator, refitter.estimator.solution
    full, remedy = estimator.full, refitter.optimiser_advice
    # A mixed model's fixed effects are as well defined with a variance of zero as without.
    if len(full.lost) and not (full.trouble == BOUNDARY and isinstance(estimator, MixedEstimator)):
        if full.trouble == NO_CONVERGENCE:
            raise JackknifeError(
                f"A refit of the full sample does not converge, so these {name} params "
                "cannot be reproduced. The fit may have failed, or be on a boundary, or the "
                f"likelihood may not be smooth. {remedy}, or {ANY_FIT}."
            )
        lost = np.linalg.qr(solution.factor @ full.lost.T)[0].T
        raise JackknifeError(
            f"The full sample does not determine the {name} estimate of "
            f"{labels.naming(solution.estimable.affected(lost))}: it is infinite "
            "(separation), on the boundary of its range, or not identified. Leave that part "
            "out of the model. For example, fit Poisson where alpha is zero."
        )
    if not estimator.distance <= _REPRODUCED:
        errors = np.linalg.norm(solution.basis, axis=1)
        moves = np.abs(full.params - params) / np.where(errors > 0, errors, np.inf)
        worst = int(np.argmax(moves))
        raise JackknifeError(
            f"A plain {name} fit of the full sample does not reproduce these params: it gives "
            f"{full.params[worst]:.6g} for {labels.names[worst]}, and not "
            f"{params[worst]:.6g}. The fit has not converged, was constrained or "
            f"regularised, or its data have changed. {remedy}, or {ANY_FIT}."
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
