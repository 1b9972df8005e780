"""What a stock covariance says about the dependence of rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.stats.sandwich_covariance import cov_cluster

from jackreg.statsmodels_adapter.data.changed_data import data_changed

#: A cluster variance below this share of the usual one is rounding error.
_NEGLIGIBLE = 1e-6
#: The same calculation on the same data agrees far more closely than this.
_SAME_RATIO = 1e-3


class StockUnits(NamedTuple):
    """One-way clusters, or else the name of a dependence that no single grouping describes."""

    clusters: np.ndarray | None = None
    dependence: str | None = None


def stock_units(results: Any) -> StockUnits:
    cov_type = str(getattr(results, "cov_type", ""))
    if cov_type.lower().startswith(("hac", "nw-")):
        return StockUnits(dependence=cov_type)
    if not cov_type.lower().startswith("cluster"):
        return StockUnits()
    clusters = np.squeeze(np.asarray(results.cov_kwds.get("groups")))
    return StockUnits(clusters) if clusters.ndim == 1 else StockUnits(dependence="two-way cluster")


def check_clusters(results: Any) -> None:
    """Refuse clusters that no longer give the fit's covariance. It does not hold a copy of them."""
    clusters = stock_units(results).clusters
    if clusters is None or results.cov_type.lower() != "cluster" or results.model.exog is None:
        return
    inner = getattr(results, "_results", results)
    with np.errstate(all="ignore"):
        now = np.diag(cov_cluster(inner, pd.factorize(clusters)[0]))
        then = np.diag(inner.cov_params_default)
        # Small-sample factors scale all variances alike.
        ratios = (now / then)[
            then > _NEGLIGIBLE * np.abs(np.diag(inner.normalized_cov_params)) * inner.scale
        ]
    if len(ratios) and np.ptp(ratios) > _SAME_RATIO * np.abs(ratios).max():
        raise data_changed("cluster labels, or other arrays")
