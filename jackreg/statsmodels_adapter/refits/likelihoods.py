"""statsmodels' likelihood models as problems that the core can refit, from arrays alone."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.robust.robust_linear_model import RLM

from jackreg.core.arrays import Array, Ints, Mask
from jackreg.core.linear.least_squares import Solution
from jackreg.core.refits.newton import Likelihood
from jackreg.inputs.columns import check_weights
from jackreg.statsmodels_adapter.data.model_data import counted_rows, require_data
from jackreg.statsmodels_adapter.refits import glm_families


class RowWeights(NamedTuple):
    """Variance and frequency weights of the rows that count, and which those are if not all."""

    weights: Array
    copies: Array
    counted: Ints | None


def row_weights(model: Any) -> RowWeights:
    require_data(model)
    weights = copies = np.ones(len(model.exog))
    if isinstance(model, GLM):
        weights = np.asarray(model.var_weights * model.n_trials, dtype=float)
        copies = np.asarray(model.freq_weights, dtype=float)
        check_weights(weights, model.data.row_labels, "var_weights")
        check_weights(copies, model.data.row_labels, "freq_weights")
    counted = counted_rows(weights * copies)
    rows = slice(None) if counted is None else counted
    return RowWeights(weights[rows], copies[rows], counted)


def usual_covariance(stock: Any) -> Array | None:
    """The model's own covariance, whichever one is active. None if the fit has none."""
    if isinstance(stock.model, RLM):
        with np.errstate(all="ignore"):
            return np.asarray(np.nan_to_num(stock.bcov_scaled, posinf=0, neginf=0))
    if stock.normalized_cov_params is None:
        return None
    cov = np.asarray(stock.normalized_cov_params * stock.scale)
    return cov if np.isfinite(cov).all() else None


def without_rows(x: Array, separated: Ints) -> Array:
    """Rows that are predicted perfectly say nothing of what is finite, as if they were zeros."""
    if not len(separated):
        return x
    x = x.copy()
    x[separated] = 0
    return x


def likelihood(model: Any, params: Array, design: Solution, separated: Ints) -> Likelihood:
    """A GLM, Logit, Probit or Poisson model on `design`, started at `params`."""
    weights, copies, counted = row_weights(model)
    rows = slice(None) if counted is None else counted
    x, y = np.asarray(model.exog, dtype=float)[rows], np.asarray(model.endog, dtype=float)[rows]
    eta = x @ params
    for name in ("offset", "exposure"):  # The exposure is already logged.
        if getattr(model, name, None) is not None:
            eta += np.broadcast_to(getattr(model, name), len(model.exog))[rows]
    family = glm_families.family_of(model)
    return Likelihood(
        without_rows(x, separated),
        y,
        design,
        eta,
        weights,
        copies,
        glm_families.escape(family, y),
        glm_families.score_function(family, design.elimination is not None),
        partial(glm_families.information, family),
        glm_families.edges(family, y),
    )


def rows_at_edge(model: Any, problem: Likelihood) -> Mask:
    """The rows whose mean starts on or past the edge of its family's range."""
    return glm_families.at_edge(glm_families.family_of(model), problem.y, problem.eta)
