"""The refit of a GLM, Logit, Probit or Poisson to all its rows, and what can be wrong with it."""

import numpy as np

from jackreg.analysis.held_model import ModelAnalysis
from jackreg.analysis.kinds.refit_checks import REPRODUCED, extreme_rows_note, is_within
from jackreg.core.arrays import Array
from jackreg.core.refits.newton import Likelihood
from jackreg.core.refits.problem import SEPARATION
from jackreg.errors import JackknifeError
from jackreg.statsmodels_adapter.general.refusals import ANY_FIT
from jackreg.statsmodels_adapter.refits import glm_families, likelihoods


def repeat_likelihood_fit(fit: ModelAnalysis, problem: Likelihood, root: Array) -> Array:
    """The step from `params` to the converged estimate, in coordinates."""
    full, kind = problem.solve(problem.copies), type(fit.model).__name__
    reproduced = is_within(fit, REPRODUCED, full, root)
    if full.trouble == SEPARATION:
        lost = fit.solution.estimable.losing(full.lost, np.zeros(len(full.lost), int), full.null)
        raise JackknifeError(
            f"The full sample shows separation, so the {kind} estimate of "
            f"{fit.labels.naming(np.asarray(lost.needs().any(axis=0)))} is infinite. "
            "Remove the regressors or the rows that are predicted perfectly."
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
            fit.remarks.append(
                f"The fitted mean of {rows} is on {edge}. The refits keep within that range. "
                "Tests and intervals are only a rough guide at an edge."
            )
    if not reproduced:
        raise JackknifeError(
            f"A plain {kind} fit of the full sample does not reproduce these params. The fit "
            "has not converged, was constrained or regularised, or its data have changed. Fit "
            "it to convergence, with a larger maxiter or method='newton', or "
            f"{ANY_FIT}.{extreme_rows_note(fit)}"
        )
    return full.step
