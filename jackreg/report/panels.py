"""The panels of a figure, and the points in them. matplotlib is imported on first use."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jackreg.core.arrays import Array, Ints
from jackreg.errors import JackknifeError, import_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POINTS, MARKED, GUIDES = "#2b6ca3", "#d1491f", "#777777"
#: A grid with this many cells each way is finer than a marker.
GRID = 400
#: Up to this many points are all drawn, and up to this many as vectors.
_ALL_DRAWN, _AS_VECTORS = 20_000, 5_000
#: Up to this many units are listed by name along an axis, each on a line of this many points.
_MOST_LISTED, _LINE = 30, 12
#: A longer name loses its middle.
_LONGEST_NAME = 28
#: Sizes that differ by this share of the largest are tied.
_TIED = 1e-9


def _spelt(label: Any) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(_spelt, label))
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return " ".join(str(label).split())


def short_names(labels: Any, which: Ints) -> list[str]:
    """Names of some units. Those that shortening makes alike get their positions as well."""
    full, half = [_spelt(labels[i]) for i in which], _LONGEST_NAME // 2
    short = [
        name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}" for name in full
    ]
    counts = Counter(short)
    return [
        f"{name} #{i}" if counts[name] > 1 and name != whole else name
        for name, whole, i in zip(short, full, which, strict=True)
    ]


def ties_for_largest(sizes: Array) -> int:
    return int((sizes >= (1 - _TIED) * sizes.max()).sum())


def extremes(sizes: Array, count: int) -> Ints:
    """The `count` largest, in falling order, less any that tie with one that is left out."""
    sizes = np.append(np.where(np.isfinite(sizes), sizes, 0), 0)
    count = min(count, len(sizes) - 1)
    top = np.argpartition(-sizes, count)[: count + 1]
    top = top[np.lexsort((top, -sizes[top]))]
    return np.asarray(top[sizes[top] > sizes[top[-1]] + _TIED * sizes[top[0]]])


def one_to_a_cell(x: Array, y: Array, across: int = GRID) -> Ints:
    """One finite point from each cell of a grid."""
    finite = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if not len(finite):
        return finite
    column, row = (
        ((own - own.min()) / (np.ptp(own) or 1) * (cells - 1)).astype(int)
        for own, cells in ((x[finite], across), (y[finite], GRID))
    )
    grid = np.full(across * GRID, -1)
    grid[column * GRID + row] = finite
    return grid[grid >= 0]


@dataclass
class Panel:
    """An Axes, with the text that is written once the size of its frame is known.

    Attributes
    ----------
    listing : whether units are listed down the side, so that values run across
    leftmost : False if the names of the listed units stand beside another panel
    logarithmic : whether the axis of the values is
    """

    ax: Any
    listing: bool = False
    leftmost: bool = True
    title: str = ""
    xlabel: str = ""
    ylabel: str = ""
    whole_x: bool = False
    logarithmic: bool = False
    caption: list[str] = field(default_factory=list)
    _labels: list[tuple[str, Array, bool]] = field(default_factory=list)
    _points: list[Array] = field(default_factory=list)

    def scatter(self, x: Array, y: Array, total: int, **style: Any) -> None:
        """Draw some of `total` points. Of very many, those that others would hide are left out."""
        finite = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
        shown = finite if len(finite) <= _ALL_DRAWN else one_to_a_cell(x, y)
        size = float(np.clip(9 - 1.7 * np.log10(max(total, 1)), 1.5, 6))
        style = {"color": POINTS, "marker": "o", "markeredgewidth": 0, "markersize": size} | style
        points = np.column_stack([y[shown], x[shown]] if self.listing else [x[shown], y[shown]])
        self.ax.plot(*points.T, linestyle="", rasterized=len(shown) > _AS_VECTORS, **style)
        self._points.append(points)

    def level(self, value: float, **style: Any) -> None:
        """A line at one value."""
        draw = self.ax.axvline if self.listing else self.ax.axhline
        draw(value, **({"color": GUIDES, "linewidth": 0.9} | style))

    def band(self, low: float, high: float, label: str) -> None:
        draw = self.ax.axvspan if self.listing else self.ax.axhspan
        draw(low, high, color=POINTS, alpha=0.12, linewidth=0, label=label)

    def show_values(self, low: float, high: float) -> None:
        (self.ax.set_xlim if self.listing else self.ax.set_ylim)(low, high)

    def name_points(self, x: Array, y: Array, labels: Any, which: Ints) -> None:
        for name, i in zip(short_names(labels, which), which, strict=True):
            self._labels.append((name, np.array([[x[i], y[i]]]), False))

    def name_line(self, text: str, x: Array, y: Array) -> None:
        """Write on a line, at the first of its points where there is room."""
        self._labels.append((text, np.column_stack([x, y]), True))

    def name_units(
        self, x: Array, y: Array, labels: Any, which: Ints, units: str, values: str
    ) -> None:
        """Name the axes, and the units: all of them in a listing, and otherwise `which`."""
        if not self.listing:
            self.xlabel, self.ylabel = units, values
            self.ax.margins(0.04, 0.1)
            self.name_points(x, y, labels, which)
            return
        self.xlabel = values
        names = short_names(labels, np.arange(len(x)))
        self.ax.set_yticks(x, names, fontsize=9, **_text().PLAIN)
        self.ax.tick_params(axis="y", length=0, labelleft=self.leftmost)
        self.ax.set_ylim(x.max() + 0.7, x.min() - 0.7)
        self.ax.margins(x=0.08)
        self.ax.grid(axis="y", color=GUIDES, alpha=0.25, linewidth=0.5)
        self.ax.set_axisbelow(True)

    def write(self) -> None:
        text = _text()
        fixed = text.write_around(self.ax, self.title, self.caption, self.xlabel, self.ylabel)
        labels = [text.Label(*label) for label in self._labels]
        text.Placer(self.ax, labels, np.vstack(self._points), fixed)


def _text() -> Any:
    return import_extra("jackreg.report.plot_text", "plot")


def open_panels(ax: Any, count: int, listed: int | None = None) -> list[Panel]:
    """Panels on the user's axes or a new figure, which list `listed` units if there is room."""
    listed = listed if listed is not None and listed <= _MOST_LISTED else 0
    pyplot = import_extra("matplotlib.pyplot", "plot")
    if ax is not None:
        axes = list(np.ravel(ax))
        if not all(isinstance(own, pyplot.Axes) for own in axes):
            raise JackknifeError(
                f"ax must be a matplotlib Axes or several, not {ax!r}. Choose coefficients "
                "with coefs=."
            )
        if len(axes) != count:
            raise JackknifeError(
                f"ax holds {len(axes)} axes for {count} panels. Give one each, or choose with "
                "coefs=."
            )
        return [Panel(own, 0 < listed * _LINE <= _listing_room(own)) for own in axes]
    across = 1 if count == 1 else 2 if count in (2, 4) else 3
    down = -(-count // across)
    height = 4.4 if count == 1 else 3.6
    if listed:
        height = max(1.7 + listed * (_LINE + 3) / 72, 2.8)
    size = ((6.8, 10, 12.5)[across - 1], height * down)
    figure = pyplot.figure(figsize=size, layout="constrained")
    return [
        Panel(figure.add_subplot(down, across, i + 1), listed > 0, i % across == 0)
        for i in range(count)
    ]


def _listing_room(ax: Any) -> float:
    """The height in points on which units can be listed.

    Only a layout engine makes room for their names, which would else run into the next panel.
    """
    return float(ax.bbox.height * 72 / ax.figure.dpi) if _text().is_managed(ax) else 0.0


def finish(panels: Sequence[Panel]) -> "Figure":
    """Lay the figure out, and write the text to fit."""
    for panel in panels:
        _text().number_axes(panel.ax, whole_x=panel.whole_x, numeric_y=not panel.listing)
        if panel.logarithmic:
            _text().logarithmic(panel.ax, "x" if panel.listing else "y")
    figure: Figure = panels[0].ax.figure
    if (engine := figure.figure.get_layout_engine()) is not None:
        engine.execute(figure.figure)
    for panel in panels:
        panel.write()
    return figure
