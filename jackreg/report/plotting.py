"""What the plots of a regression result show."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jackreg.analysis.derived.robust_fit import trim_count
from jackreg.analysis.held_model import ModelAnalysis
from jackreg.core.arrays import Array
from jackreg.errors import JackknifeError, check_whole
from jackreg.inputs.columns import as_numbers
from jackreg.report import plots
from jackreg.report.choice import chosen_coefficients
from jackreg.report.row_summary import largest
from jackreg.statsmodels_adapter.data import model_data

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_influence(analysis: ModelAnalysis, ax: Any, named: int) -> "Figure":
    units, named = analysis.unit_labels(analysis.method.groups), check_whole("named", named, 0)
    points = analysis.closed_form("plot_influence").influence_points(analysis.method.groups)
    return plots.influence(ax, points.resid, points.leverage, units.index, units.noun, named)


def _abscissa(analysis: ModelAnalysis, against: Any, count: int) -> tuple[Array, str]:
    """One number for each unit. A group gets the mean over its rows."""
    names, groups = analysis.labels.names, analysis.method.groups
    if against is None:
        return np.arange(count, dtype=float), f"position of the {analysis.unit_labels(groups).noun}"
    if isinstance(against, str) and against in names:
        values = analysis.model.exog[:, names.index(against)]
    else:
        values = np.asarray(
            as_numbers(model_data.origin(analysis.model).align(against, "against"), "against")
        )
    values = values if analysis.counted is None else values[analysis.counted]
    label = against if isinstance(against, str) else str(getattr(against, "name", None) or "")
    if groups is not None:
        values, label = (
            np.bincount(groups.codes, values) / np.bincount(groups.codes),
            f"group mean of {label}",
        )
    if len(values) != count:
        values = values[analysis.deletions(analysis.method).kept("drop")]
    return values, label


def plot_pseudovalues(
    analysis: ModelAnalysis, values: Array, ax: Any, coefs: Any, against: Any, trim: float
) -> "Figure":
    names = analysis.labels.names
    known = np.flatnonzero(~np.isnan(values).any(axis=0)).tolist()
    default = known[:6]
    if ax is not None and np.size(ax) < len(known):
        slopes = [j for j in known if j != analysis.model.data.const_idx]
        default = slopes[: np.size(ax)]
    if not (chosen := chosen_coefficients(coefs, names, default)):
        raise JackknifeError("There is no coefficient to plot. Name one with coefs=.")
    count = trim_count(trim, len(values))
    trimmed = np.column_stack(
        [largest(values[:, j], count) | largest(-values[:, j], count) for j in chosen]
    )
    x, label = _abscissa(analysis, against, len(values))
    shown = [names[j] for j in chosen]
    return plots.pseudovalues(
        ax, x, label, values[:, chosen], trimmed, analysis.params[chosen], shown
    )
