"""What a stock covariance says about the dependence of rows."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.stats.sandwich_covariance import cov_cluster, cov_cluster_2groups

from jackreg.compat import model_data
from jackreg.compat.changed_data import data_changed
from jackreg.core.arrays import Ints
from jackreg.errors import JackknifeError, warn
from jackreg.inputs.alignment import warn_if_shuffled
from jackreg.inputs.groups import labels_by_row, number_labels

#: A cluster variance below this share of the usual one is rounding error.
_NEGLIGIBLE = 1e-6
#: The same calculation on the same data agrees far more closely than this.
_SAME_RATIO = 1e-3


_PANEL = ("maxlags", "kernel", "weights_func", "use_correction", "df_correction", "time")
_CLUSTER = ("groups", "use_correction", "df_correction")
#: The options that statsmodels reads. It would ignore any other.
_OPTIONS = {
    "fixed": ("scale",),
    "hac-panel": (*_PANEL, "groups"),
    "nw-panel": (*_PANEL, "groups"),
    "hac-groupsum": _PANEL,
    "nw-groupsum": _PANEL,
    "hac": ("maxlags", "kernel", "weights_func", "use_correction", "df_correction"),
    "cluster": _CLUSTER,
}


def _unread(cov_type: str, options: Iterable[str]) -> list[str]:
    """A sentence on each option that this covariance does not take."""
    valid = next((own for name, own in _OPTIONS.items() if cov_type.lower().startswith(name)), ())
    return [
        f"{name!r} is not an option of {cov_type!r}, which takes {', '.join(valid) or 'none'}."
        + (" For groups, use 'cluster' or a jackknife." if name == "groups" else "")
        for name in options
        if name not in valid
    ]


def check_stock_options(cov_type: str, options: Iterable[str]) -> None:
    if unread := _unread(cov_type, options):
        raise JackknifeError(unread[0])


def warn_of_ignored_options(cov_type: str, options: Iterable[str]) -> None:
    """Where statsmodels accepts any option, jackreg does too, but says what has no effect."""
    if not cov_type.upper().startswith("HC"):  # These refuse every option.
        for sentence in _unread(cov_type, options):
            warn(f"An option is ignored. {sentence}")


def is_named(values: Any) -> bool:
    """Whether these are the name of a column, or the names of one or two."""
    if isinstance(values, list | tuple):
        return len(values) in (1, 2) and all(isinstance(item, str) for item in values)
    return isinstance(values, str)


def with_named_columns(model: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Replace column names by codes for the model's rows, which is what statsmodels takes."""
    found = dict(options)
    for option in ("groups", "time"):
        names = options.get(option, ())
        if isinstance(names, pd.Series):
            warn_if_shuffled(getattr(model.data, "frame", None), names)
        if is_named(names):
            origin = model_data.origin(model)
            columns = [
                labels_by_row(name, origin, option) for name in np.atleast_1d(names).tolist()
            ]
            codes = [number_labels(column, option, origin.labels).codes for column in columns]
            found[option] = codes[0] if len(codes) == 1 else np.column_stack(codes)
            if option == "time" and len(codes) == 1:
                found[option] = _periods(columns[0], codes[0])
    return found


def _periods(time: pd.Series, codes: Ints) -> Ints:
    """Whole numbers keep their gaps, as far as statsmodels would keep them."""
    if time.dtype.kind not in "iu":
        return codes
    periods: Ints = time.to_numpy(np.int64) - int(time.min())
    return periods if periods.max() <= 2 * len(periods) else codes


class StockUnits(NamedTuple):
    """Clusters in one column or two, or else the name of a dependence that no groups describe."""

    clusters: np.ndarray | None = None
    dependence: str | None = None


def stock_units(results: Any) -> StockUnits:
    cov_type = str(getattr(results, "cov_type", ""))
    if cov_type.lower().startswith(("hac", "nw-")):
        return StockUnits(dependence=cov_type)
    if not cov_type.lower().startswith("cluster"):
        return StockUnits()
    return StockUnits(np.squeeze(np.asarray(results.cov_kwds.get("groups"))))


def cluster_columns(results: Any, clusters: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """Two-way clusters on the model's rows. They keep their names, if a frame gave them any."""
    names = getattr(results.cov_kwds.get("groups"), "columns", None)
    return pd.DataFrame(clusters, index, names).infer_objects()


def _cluster_cov(results: Any, clusters: np.ndarray) -> Any:
    if clusters.ndim == 1:
        return cov_cluster(results, pd.factorize(clusters)[0])
    # Each of the three terms has a small-sample factor of its own.
    codes = np.column_stack([pd.factorize(column)[0] for column in clusters.T])
    corrected = results.cov_kwds.get("use_correction", True)
    return cov_cluster_2groups(results, codes, use_correction=corrected)[0]


def check_clusters(results: Any) -> None:
    """Refuse clusters that no longer give the fit's covariance. It does not hold a copy of them."""
    clusters = stock_units(results).clusters
    if clusters is None or results.cov_type.lower() != "cluster" or results.model.exog is None:
        return
    inner = getattr(results, "_results", results)
    with np.errstate(all="ignore"):
        now = np.diag(_cluster_cov(inner, clusters))
        then = np.diag(inner.cov_params_default)
        # Small-sample factors scale all variances alike.
        ratios = (now / then)[
            then > _NEGLIGIBLE * np.abs(np.diag(inner.normalized_cov_params)) * inner.scale
        ]
    if len(ratios) and np.ptp(ratios) > _SAME_RATIO * np.abs(ratios).max():
        raise data_changed("cluster labels, or other arrays")
