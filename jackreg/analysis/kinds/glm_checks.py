"""The refit of a GLM, Logit, Probit or Poisson to all its rows, and what can be wrong with it."""

import numpy as np

from jackreg.analysis.held_model import ModelFit
from jackreg.analysis.kinds.refit_checks import (
    extreme_rows_note,
    is_within,
    predictor_size,
)
from jackreg.analysis.reproduced import ANY_FIT, REPRODUCED
from jackreg.core.arrays import Array, Mask
from jackreg.core.refits.newton import Likelihood
from jackreg.core.refits.problem import SEPARATION, Refit
from jackreg.errors import JackknifeError
from jackreg.statsmodels_adapter.refits import glm_families, likelihoods

#: A linear predictor that moves by less than this share of its size has settled.
_SETTLED = 1e-4


def separation_error(fit: ModelFit, infinite: Mask) -> JackknifeError:
    return JackknifeError(
        f"The full sample shows separation, so the {fit.model_name} estimate of "
        f"{fit.labels.naming(infinite)} is infinite. "
        "Remove the regressors or the rows that are predicted perfectly. If an arm has no events, "
        "only more data, or an exact test, can help."
    )


def check_likelihood_fit(fit: ModelFit, problem: Likelihood, full: Refit, root: Array) -> None:
    """Refuse `params` unless they are the `full` refit's, to a small part of a standard error."""
    kind = fit.model_name
    if full.trouble == SEPARATION:
        lost = fit.solution.estimable.losing(full.lost, np.zeros(len(full.lost), int), full.null)
        raise separation_error(fit, np.asarray(lost.needs().any(axis=0)))
    # The model's own standard errors follow the units of flows and weights. The sandwich's do
    # not, but they vanish in a fit that is exact.
    reproduced = is_within(fit, REPRODUCED, full, problem.robust_root) or (
        is_within(fit, REPRODUCED, full, root)
        and np.linalg.norm(full.step) <= _SETTLED * (predictor_size(fit) + fit.solution.nobs**0.5)
    )
    if (at_edge := likelihoods.rows_at_edge(fit.model, problem)).any():
        rows = fit.unit_labels(None).naming(np.flatnonzero(at_edge))
        edge, remedy = glm_families.edge_words(fit.model.family)
        if not reproduced:
            raise JackknifeError(
                f"The fitted mean of {rows} is on or past {edge}, and these params do not "
                f"maximise the likelihood within that range, so no refit matches them. {remedy}"
            )
        if problem.edges is not None:
            fit.remark(
                f"The fitted mean of {rows} is on {edge}. The refits keep within that range. "
                "Tests and intervals are only a rough guide at an edge."
            )
    if not reproduced:
        raise JackknifeError(
            f"A plain {kind} fit of the full sample does not reproduce these params. The fit "
            "has not converged, was constrained or regularised, or its data have changed. Fit "
            "it to convergence, with a larger maxiter, a smaller tol or method='newton', or "
            f"{ANY_FIT}.{extreme_rows_note(fit)}"
        )
