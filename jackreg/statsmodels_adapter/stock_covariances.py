"""What a stock covariance says about the dependence of rows."""

from typing import Any, NamedTuple

import numpy as np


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
