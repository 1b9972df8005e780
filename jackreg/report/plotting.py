"""What the plots of a regression result show."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jackreg.core.arrays import Array
from jackreg.core.robust import trim_count
from jackreg.engine.fit import Fit
from jackreg.engine.jackknife import Engine
from jackreg.errors import check_whole
from jackreg.report import plots
from jackreg.report.row_summary import largest
from jackreg.report.shown_coefficients import shown_coefficients

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_influence(engine: Engine[Fit], ax: Any, named: int) -> "Figure":
    units, named = engine.fit.unit_labels(engine.method.groups), check_whole("named", named, 0)
    points = engine.fit.working("plot_influence").influence_points(engine.method.groups)
    return plots.influence(
        ax, points.resid, points.leverage, points.total, units.index, units.noun, named
    )


def _abscissa(engine: Engine[Fit], against: Any, count: int) -> tuple[Array, str | None]:
    """One number for each unit. A group gets the mean over its rows."""
    groups = engine.method.groups
    if against is None:
        return np.arange(count, dtype=float), None
    values = engine.fit.by_row(against)
    label = against if isinstance(against, str) else str(getattr(against, "name", None) or "")
    if groups is not None:
        values, label = (
            np.bincount(groups.codes, values) / np.bincount(groups.codes),
            f"group mean of {label}",
        )
    if len(values) != count:
        values = values[engine.deletions(engine.method).kept("drop")]
    return values, label


def _copies(engine: Engine[Fit], count: int) -> Array:
    """How many units each of the `count` pseudo-values stands for."""
    if engine.fit.has_closed_form:
        return np.ones(count)
    deletions = engine.deletions(engine.method)
    return deletions.copies_of(deletions.kept("keep" if count == len(deletions.steps) else "drop"))


def plot_pseudovalues(
    engine: Engine[Fit],
    values: Array,
    ax: Any,
    coefs: Any,
    against: Any,
    trim: float,
    named: int,
) -> "Figure":
    names, named = engine.fit.labels.names, check_whole("named", named, 0)
    known = np.asarray(~np.isnan(values).any(axis=0))
    chosen = shown_coefficients(coefs, ax, names, known, engine.fit.exog, constant=True)
    copies, values = _copies(engine, len(values)), values[:, chosen]
    count = trim_count(trim, round(copies.sum()))
    trimmed = np.column_stack(
        [largest(own, count, copies) | largest(-own, count, copies) for own in values.T]
    )
    x, label = _abscissa(engine, against, len(values))
    units = engine.fit.unit_labels(engine.method.groups)
    index = units.index if len(units.index) == len(x) else engine.shifts(engine.method).index
    missing = np.isnan(values).sum(axis=0).tolist()
    cloud = plots.Cloud(x, values, index, units.noun, len(x), missing)
    shown = [names[j] for j in chosen]
    return plots.pseudovalues(ax, cloud, label, trimmed, engine.fit.params[chosen], shown, named)
