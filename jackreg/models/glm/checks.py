"""What can be wrong with a GLM: a refit that differs, separation, or the choice of units."""

import numpy as np

from jackreg.core.arrays import Array, Mask, squares
from jackreg.core.glm.newton import Likelihood
from jackreg.core.refits.problem import SEPARATION, Refit
from jackreg.core.rows import EXTREME
from jackreg.engine.model_fit import ModelFit
from jackreg.engine.reproduced import ANY_FIT, REPRODUCED, Gap
from jackreg.errors import JackknifeError
from jackreg.models.glm import likelihoods
from jackreg.models.glm.likelihoods import edge_words

#: Refits do not resolve this share of a standard error or of the estimate.
NEGLIGIBLE = 1e-9


def predictor_size(fit: ModelFit) -> float:
    """The length of the linear predictor, extreme rows aside."""
    whole = np.sqrt(squares(fit.solution.factor @ fit.params))
    return float(min(whole, np.abs(fit.params) @ fit.solution.estimable.scale))


def is_within(fit: ModelFit, share: float, refit: Refit, root: Array) -> bool:
    """Whether a refit of the full sample is within a share of a standard error of `params`."""
    design = fit.solution
    rounding = NEGLIGIBLE * (np.abs(design.factor @ fit.params) + predictor_size(fit))
    in_coordinates = np.abs(refit.step) <= share * np.sqrt(squares(root.T)) + rounding
    # The fitted value of an extreme row can be far off while every coefficient is right.
    gap = Gap(fit, fit.params + design.basis @ refit.step, root)
    return not refit.trouble and bool(in_coordinates.all() or not gap.beyond(share).any())


def extreme_rows_note(fit: ModelFit) -> str:
    if fit.solution.elimination is None:
        return ""
    rows = fit.solved_rows
    lengths = fit.solution.estimable.scale / len(rows) ** 0.5
    extreme = np.flatnonzero((np.abs(rows.x) > EXTREME * lengths).any(axis=1))
    if not len(extreme):
        return ""
    return (
        f" Extreme values in {fit.unit_labels(None).naming(extreme)} may have stopped "
        "statsmodels short. If they are codes for missing values, make them NaN."
    )


# The refit of a GLM, Logit, Probit or Poisson to all its rows, and what can be wrong with it.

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
        edge, remedy = edge_words(fit.model.family)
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


# Warnings for a model whose rows are not the units that its user is likely to have in mind.

#: A table of counts with fewer residual degrees of freedom than this says little of their spread.
_FEW_DF = 10
#: A row of a Poisson model is taken for a cell of a table from this mean count on.
_TABLE_COUNT = 10
ONE_ROW_FOR_EACH_OUTCOME = (
    "If the trials are independent, give each row one outcome, and its count as freq_weights."
)


def trials_caution(trials: Array, df_resid: float) -> tuple[str, ...]:
    """For a binomial response whose rows are deleted."""
    if df_resid >= _FEW_DF or trials.max() <= 1 or np.any(trials % 1):
        return ()
    return (
        f"The jackknife deletes the {len(trials):,} rows, and not the {trials.sum():,.0f} trials "
        "that they hold. So its standard errors measure only how far these few rows disagree, "
        f"and can be far too small. {ONE_ROW_FOR_EACH_OUTCOME}",
    )


def counts_caution(counts: Array, df_resid: float) -> tuple[str, ...]:
    """For a Poisson response whose rows are deleted."""
    if df_resid >= _FEW_DF / 2 or counts.mean() < _TABLE_COUNT or np.any(counts % 1):
        return ()
    return (
        f"The jackknife deletes the {len(counts):,} rows, and not the {counts.sum():,.0f} events "
        "that they count. So its standard errors measure only how far these few rows disagree, "
        "and can be far too small. If the events are independent, fit a row for each person, or "
        "use the model's own standard errors.",
    )
