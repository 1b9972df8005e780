"""The cells and replications of a replicated experiment."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from jackreg.core.arrays import Array, Ints
from jackreg.errors import JackknifeError, listing
from jackreg.inputs.alignment import Origin
from jackreg.inputs.groups import Groups, cross, encode

#: A message shows this many regressors of a cell, so that it stays short.
_SHOWN_REGRESSORS = 6


@dataclass(frozen=True)
class Experiment:
    """Responses by cell.

    Attributes
    ----------
    x : cells x coefficients
    y : cells x replications if all cells pair up, and else one entry for each of `cells.codes`
    units : the labels of the replications, or else of the single responses
    pairing : what put runs of different cells into one replication
    slots, rows : for long data that pair up, each row's flat position in `y`, and its label
    """

    x: Array
    y: Array
    names: list[Any]
    cells: Groups
    units: pd.Index
    pairing: Literal["label", "order", "column"] = "column"
    slots: Ints | None = None
    rows: pd.Index | None = None

    @property
    def paired(self) -> bool:
        return self.y.ndim == 2

    def unpaired(self) -> "Experiment":
        """The same runs, each a unit of its own."""
        if not self.paired:
            return self
        if self.slots is not None:
            return replace(self, y=self.y.ravel()[self.slots], units=self.rows)
        cell, run = np.nonzero(~np.isnan(self.y))
        rows = pd.MultiIndex.from_arrays([self.cells.labels[cell], self.units[run]])
        return replace(self, y=self.y[cell, run], cells=Groups(cell, self.cells.labels), units=rows)

    def naming(self, cells: Any) -> str:
        return name_cells(self.cells, self.x, self.names, cells)


def name_cells(cells: Groups, x: Array, names: list[Any], which: Any) -> str:
    """Name cells by their labels, with the design row of the first."""
    which = np.unique(which)
    varying = np.flatnonzero(np.ptp(x, axis=0))[:_SHOWN_REGRESSORS]
    row = ", ".join(f"{names[j]}={x[which[0], j]:g}" for j in varying)
    labels = [str(label) for label in cells.labels[which]]
    if row:
        labels[0] += f" ({row})"
    return listing(labels, "cell")


def _cells(x: Array, origin: Origin, cells: Any) -> Groups:
    if cells is None:
        codes = pd.factorize(pd.util.hash_pandas_object(pd.DataFrame(x + 0.0), index=False))[0]
        return Groups(codes, pd.RangeIndex(codes.max() + 1, name="cell"))
    if not (
        isinstance(cells, list) and len(cells) < len(x) and all(isinstance(c, str) for c in cells)
    ):
        return encode(origin.align(cells, "cells"), "cells", origin.labels)
    factors = [encode(origin.align(name, "cells"), "cells", origin.labels) for name in cells]
    if len(factors) == 1:
        return factors[0]
    return Groups(*cross([(factor.codes, factor.labels) for factor in factors]))


def from_rows(
    x: Array, y: Array, names: list[Any], origin: Origin, cells: Any, replicate: Any
) -> Experiment:
    """Find the cells of long data, and pair their replications by label or by order."""
    found = _cells(x, origin, cells)
    count, rows = len(found.labels), origin.labels
    some_row = np.empty(count, dtype=np.intp)
    some_row[found.codes] = np.arange(len(y))
    design = x[some_row]
    for column, by_cell in zip(x.T, design.T, strict=True):
        if (differs := column != by_cell[found.codes]).any():
            raise JackknifeError(
                "The regressors vary within "
                f"{name_cells(found, design, names, found.codes[differs])}. A cell must hold one "
                "design point; give finer cells."
            )
    if replicate is None:
        order = pd.Series(found.codes).groupby(found.codes).cumcount().to_numpy()
        runs = Groups(order, pd.RangeIndex(order.max() + 1, name="replication"))
    else:
        runs = encode(origin.align(replicate, "replicate"), "replicate", rows)
    slots = found.codes.astype(np.int64) * len(runs.labels) + runs.codes
    if replicate is not None and (again := np.flatnonzero(pd.Index(slots).duplicated())).size:
        raise JackknifeError(
            f"The replicate label {runs.labels[runs.codes[again[0]]]} is repeated in "
            f"{name_cells(found, design, names, found.codes[again[:1]])}. Give each run of a cell "
            "its own label. If the formula leaves out a factor of the design, pass cells=."
        )
    if len(y) < count * len(runs.labels):
        return Experiment(design, y, names, found, rows)
    table: Array = np.empty(len(y))
    table[slots] = y
    pairing: Literal["label", "order"] = "order" if replicate is None else "label"
    table = table.reshape(count, -1)
    return Experiment(design, table, names, found, runs.labels, pairing, slots, rows)


def from_table(responses: Any, x: Array, names: list[Any]) -> Experiment:
    """Read the cells x replications table, in which NaN marks a run that was not made."""
    values = np.asarray(responses)
    count, runs = values.shape
    labelled = isinstance(responses, pd.DataFrame)
    labels = responses.index if labelled else pd.RangeIndex(count, name="cell")
    replications = responses.columns if labelled else pd.RangeIndex(runs, name="replication")
    cells = Groups(np.zeros(0, int), labels)
    experiment = Experiment(x, values, names, cells, replications)
    if np.isfinite(values).all():
        return experiment
    if np.isinf(values).any():
        bad = name_cells(cells, x, names, np.nonzero(np.isinf(values))[0])
        raise JackknifeError(f"A response is infinite in {bad}. Correct it, or set it to NaN.")
    return experiment.unpaired()
