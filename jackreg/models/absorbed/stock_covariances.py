"""statsmodels' covariances for absorbed effects, as it would give them with all the dummies."""

from typing import Any

import numpy as np

from jackreg.core.arrays import Array, gram_of
from jackreg.engine.sandwich import clustered_cov
from jackreg.inputs.groups import count_groups
from jackreg.models.absorbed.design import AbsorbedDesign

OFFERED = ("nonrobust", "hc0", "hc1", "hc2", "hc3", "cluster")
#: The power of 1 - w by which each of White's types divides a squared residual.
_POWERS = {"hc0": 0, "hc1": 0, "hc2": 1, "hc3": 2}


def _white(design: AbsorbedDesign, kind: str) -> Array:
    """A row that is alone in its level has no residual, and adds nothing."""
    effects, fit = design.effects(), design.solution
    left = np.where(effects.one_minus_w > 0, effects.one_minus_w, np.inf)
    cov = gram_of(effects.q * (effects.resid / left ** (_POWERS[kind] / 2))[:, None])
    return cov * fit.nobs / (fit.nobs - fit.parameters) if kind == "hc1" else cov


def give_covariance(
    stock: Any, design: AbsorbedDesign, cov_type: str, use_t: bool | None, options: dict[str, Any]
) -> None:
    """`options` hold the clusters as `Groups`, which are left on the results as `_clusters`."""
    cov: Array
    fit, kind = design.solution, cov_type.lower()
    if kind == "nonrobust":
        cov, text = fit.sigma**2 * np.eye(fit.rank), "assume independent errors of equal variance"
    elif kind in _POWERS:
        cov, text = _white(design, kind), f"are heteroscedasticity robust ({cov_type})"
    else:
        groups, corrected = options["groups"], options.get("use_correction", True)
        cov = clustered_cov(design.scores, groups, fit.nobs, fit.parameters, corrected)
        text = "are robust to cluster correlation (cluster)"
        stock._clusters, stock.n_groups = groups, count_groups(groups)
        if options.get("df_correction") is not False:
            stock.df_resid_inference = int(np.min(stock.n_groups)) - 1
    stock.cov_params_default = fit.basis @ cov @ fit.basis.T
    stock.cov_type, stock.use_t = cov_type, stock.use_t if use_t is None else use_t
    description = f"Standard errors {text}, and count the absorbed effects as dummies."
    stock.cov_kwds = {"description": description, "use_t": stock.use_t}
