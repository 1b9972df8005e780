"""Diagnostic plots. matplotlib is imported on first use."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jackreg.core.arrays import Array, Ints, Mask
from jackreg.errors import JackknifeError, import_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS, _MARKED, _GUIDES = "#2b6ca3", "#d1491f", "#777777"


def _text(label: Any) -> str:
    return str(label).replace("$", r"\$")


def _axes(ax: Any, count: int) -> tuple["Figure", list[Any]]:
    if ax is None:
        across = min(count, 1 + (count > 3))
        down = -(-count // across)
        size = (6.4 if across == 1 else 10, 4.4 if count == 1 else 2.6 * down)
        pyplot = import_extra("matplotlib.pyplot", "plot")
        figure = pyplot.figure(figsize=size, layout="constrained")
        return figure, [figure.add_subplot(down, across, i + 1) for i in range(count)]
    axes = list(np.ravel(ax))
    if len(axes) != count:
        raise JackknifeError(
            f"ax holds {len(axes)} axes for {count} panels. Give one each, or choose with coefs=."
        )
    return axes[0].figure, axes


def _visible(x: Array, y: Array) -> Ints:
    """All finite points, or for very many of them one per cell of a grid finer than a marker."""
    finite = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(finite) <= 20_000:
        return finite
    across, up = (
        ((v - v.min()) * (399 / (np.ptp(v) or 1))).astype(int) for v in (x[finite], y[finite])
    )
    grid = np.full(400 * 400, -1)
    grid[across * 400 + up] = finite
    return grid[grid >= 0]


def _scatter(ax: Any, x: Array, y: Array, total: int, **style: Any) -> None:
    shown = _visible(x, y)
    size = float(np.clip(9 - 1.7 * np.log10(max(total, 1)), 1.5, 6))
    style = {"color": _POINTS, "marker": "o", "markeredgewidth": 0} | style
    ax.plot(x[shown], y[shown], linestyle="", markersize=size, rasterized=total > 5000, **style)


def _largest(values: Array, count: int) -> Ints:
    values = np.nan_to_num(values, nan=-np.inf)
    return np.argpartition(values, -min(count, len(values)))[-count:] if count else np.zeros(0, int)


def _name(ax: Any, x: Array, y: Array, labels: Any, which: Ints) -> None:
    """Write labels beside points, each in the first corner that is still free."""
    ax.autoscale_view()
    low, high = np.array([ax.get_xlim(), ax.get_ylim()]).T
    taken: list[Array] = []
    for i in which:
        spot = (np.array([x[i], y[i]]) - low) / (high - low)
        side = -1 if spot[0] > 0.85 else 1
        corners = [np.array(c) for c in ((side, 1), (side, -1), (-side, 1), (-side, -1))]
        free = [c for c in corners if all(np.abs(spot + 0.03 * c - t).max() > 0.045 for t in taken)]
        corner = (free or corners)[0]
        taken.append(spot + 0.03 * corner)
        ax.annotate(
            _text(labels[i]),
            (x[i], y[i]),
            xytext=3 * corner,
            textcoords="offset points",
            fontsize=9,
            ha="left" if corner[0] > 0 else "right",
            va="bottom" if corner[1] > 0 else "top",
        )


def influence(
    ax: Any, resid: Array, leverage: Array, labels: Any, noun: str, named: int
) -> "Figure":
    """Leverage against the residual, with contours of c = n w R^2."""
    figure, (ax,) = _axes(ax, 1)
    n = len(resid)
    c = n * leverage * resid**2
    extreme = _largest(c, named)
    _scatter(ax, resid, leverage, n)
    _scatter(ax, resid[extreme], leverage[extreme], 1, color=_MARKED)
    reach, top = 1.2 * (np.abs(resid).max() or 1), 1.15 * leverage.max()
    left = -reach if noun == "row" else 0
    ax.set(xlim=(left, reach), ylim=(0, top), ylabel="leverage w")
    ax.set_xlabel("residual R" if noun == "row" else "group residual R = sqrt(c / (G w))")
    if c.max() > 0:
        levels = sorted({float(f"{c.max() * share:.1g}") for share in (0.02, 0.15, 0.7)})
        across, up = np.meshgrid(np.linspace(left, reach, 300), np.linspace(0, top, 300))
        lines = ax.contour(across, up, n * up * across**2, levels, colors=_GUIDES, linewidths=0.7)
        places = [((level / (n * 0.72 * top)) ** 0.5, 0.72 * top) for level in levels]
        ax.clabel(lines, fmt=lambda level: f"c = {level:g}", fontsize=8, manual=places)
    ax.set_title(f"Influence of each {noun}")
    _name(ax, resid, leverage, labels, extreme)
    return figure


def pseudovalues(
    ax: Any,
    x: Array,
    xlabel: str,
    values: Array,
    trimmed: Mask,
    params: Array,
    names: Sequence[Any],
) -> "Figure":
    """One panel for each coefficient, with the trimmed pseudo-values marked."""
    figure, axes = _axes(ax, len(names))
    for panel, own, cut, estimate, name in zip(
        axes, values.T, trimmed.T, params, names, strict=True
    ):
        panel.axhline(estimate, color=_GUIDES, linewidth=0.8, label="estimate")
        _scatter(panel, x[~cut], own[~cut], len(x), label="kept")
        _scatter(panel, x[cut], own[cut], len(x), color=_MARKED, marker="D", label="trimmed")
        panel.set(xlabel=_text(xlabel), ylabel=textwrap.fill(f"pseudo-value of {_text(name)}", 28))
    axes[0].legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return figure


def after_bootstrap(
    ax: Any,
    influence: Array,
    percentiles: Array,
    levels: Sequence[float],
    full: Array,
    labels: Any,
    name: Any,
    xlabel: str = "standardised jackknife influence",
) -> "Figure":
    """Efron's (1992) plot: bootstrap percentiles without each unit, against its influence."""
    figure, (ax,) = _axes(ax, 1)
    order = np.argsort(influence)
    for level, own, whole in zip(levels, percentiles.T, full, strict=True):
        ax.axhline(whole, color=_GUIDES, linewidth=0.7, linestyle="--")
        ax.annotate(
            f" {level:.0%}", (1, whole), xycoords=("axes fraction", "data"), va="center", fontsize=8
        )
        if len(order) <= 200:
            ax.plot(influence[order], own[order], color=_POINTS, linewidth=0.7)
        _scatter(ax, influence, own, 10 * len(order))
    ax.set(xlabel=_text(xlabel), ylabel="percentile, less the estimate")
    ax.set_title(f"Bootstrap of {_text(name)} without each unit")
    ax.margins(0.08)
    _name(ax, influence, percentiles[:, -1], labels, _largest(np.abs(influence), 3))
    return figure
