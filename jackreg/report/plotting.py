"""What the plots of a regression result show."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jackreg.analysis.derived.robust_fit import trim_count
from jackreg.analysis.held_model import ModelAnalysis
from jackreg.core.arrays import Array
from jackreg.errors import check_whole
from jackreg.inputs.columns import as_numbers
from jackreg.report import plots
from jackreg.report.row_summary import largest
from jackreg.report.shown_coefficients import shown_coefficients
from jackreg.statsmodels_adapter.data import model_data

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_influence(analysis: ModelAnalysis, ax: Any, named: int) -> "Figure":
    units, named = analysis.unit_labels(analysis.method.groups), check_whole("named", named, 0)
    points = analysis.closed_form("plot_influence").influence_points(analysis.method.groups)
    return plots.influence(ax, points.resid, points.leverage, units.index, units.noun, named)


def _abscissa(analysis: ModelAnalysis, against: Any, count: int) -> tuple[Array, str | None]:
    """One number for each unit. A group gets the mean over its rows."""
    names, groups = analysis.labels.names, analysis.method.groups
    if against is None:
        return np.arange(count, dtype=float), None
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
    analysis: ModelAnalysis,
    values: Array,
    ax: Any,
    coefs: Any,
    against: Any,
    trim: float,
    named: int,
) -> "Figure":
    names, named = analysis.labels.names, check_whole("named", named, 0)
    known = np.asarray(~np.isnan(values).any(axis=0))
    chosen = shown_coefficients(coefs, ax, names, known, analysis.model.exog, constant=True)
    count, values = trim_count(trim, len(values)), values[:, chosen]
    trimmed = np.column_stack([largest(own, count) | largest(-own, count) for own in values.T])
    x, label = _abscissa(analysis, against, len(values))
    units = analysis.unit_labels(analysis.method.groups)
    index = units.index if len(units.index) == len(x) else analysis.shifts(analysis.method).index
    missing = np.isnan(values).sum(axis=0).tolist()
    cloud = plots.Cloud(x, values, index, units.noun, len(x), missing)
    shown = [names[j] for j in chosen]
    return plots.pseudovalues(ax, cloud, label, trimmed, analysis.params[chosen], shown, named)
