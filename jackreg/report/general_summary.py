"""The parts of a summary that differ for a model without a working design."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable

from jackreg.core.arrays import Array
from jackreg.engine.fit import Fit
from jackreg.engine.jackknife import Engine
from jackreg.inputs.options import Method
from jackreg.report.influential import most_influential
from jackreg.report.tables import Table, numbers, side_by_side
from jackreg.statsmodels_adapter.overrides import Overrides

_THREE_DECIMALS = ("t", "z", "P>|t|", "P>|z|")
_RELATIVE = (
    "params, bse and the comparison hold each variance as a multiple of the scale. The first "
    "table, like cov_re, vcomp and bse_re, holds the variances themselves."
)


def given_names(inner: Overrides, xname: Any, options: dict[str, Any]) -> Any:
    """`xname`, or what a mixed model's `xname_fe` and `xname_re` make of it, taken from options."""
    if not (hasattr(inner, "fe_params") and options.keys() & {"xname_fe", "xname_re"}):
        return xname
    own = list(inner._engine.fit.labels.names if xname is None else xname)
    fixed, random = options.pop("xname_fe", None), options.pop("xname_re", None)
    fixed = own[: inner.k_fe] if fixed is None else fixed
    return [*fixed, *(own[inner.k_fe :] if random is None else random)]


def all_names(inner: Overrides, xname: Any) -> list[Any]:
    """A name for each parameter. A multinomial model's `xname` names each regressor once."""
    own: list[Any] = inner._engine.fit.labels.names
    if xname is None:
        return own
    if np.ndim(inner.params) == 1:
        return list(xname)
    categories = inner.model.data.cov_names.unique(level=0)
    return [f"{inner.model.endog_names}={each}:{name}" for each in categories for name in xname]


def has_second_form(inner: Overrides) -> bool:
    """Whether the model's own `summary` is what others call `summary2`."""
    return bool(getattr(inner, "_summary_is_second_form", False))


def is_mixed(inner: Overrides) -> bool:
    return hasattr(inner, "fe_params")


class SecondForm(NamedTuple):
    """What MixedLM and PHReg hold in data frames, as the tables of an ordinary summary."""

    heading: SimpleTable
    coefficients: Table
    notes: list[str]

    @classmethod
    def of(cls, stock: Any, inner: Overrides) -> "SecondForm":
        rows = [[str(cell).strip() for cell in row] for row in stock.tables[0].to_numpy()]
        left, right = ([(row[i], row[i + 1]) for row in rows] for i in (0, 2))
        frame: pd.DataFrame = stock.tables[1]
        columns = {name: _texts(name, frame[name].tolist()) for name in frame.columns}
        notes = [f"{note}." for note in stock.extra_txt]
        return cls(
            side_by_side(stock.title, left, right),
            Table.of("", frame.index, columns),
            [*notes, _RELATIVE] if is_mixed(inner) else notes,
        )


def _texts(name: str, values: list[Any]) -> list[str]:
    """A cell that is left empty stays so."""
    if name == "Variance":
        return values
    given = [float(value) for value in values if value != ""]
    texts = iter([f"{value:.3f}" for value in given] if name in _THREE_DECIMALS else numbers(given))
    return ["" if value == "" else next(texts) for value in values]


def influential_units(
    engine: Engine[Fit], method: Method, names: Sequence[Any], errors: Array, shown: list[int]
) -> list[Table]:
    """The units whose deletion moves one of the shown parameters by the most standard errors."""
    usable = [j for j in shown if errors[j] > 0]
    if not usable:
        return []
    shifts = engine.shifts(method)
    moves = np.nan_to_num(shifts.values[:, usable] / errors[usable])
    top = most_influential(np.abs(moves).max(axis=1))
    most = np.abs(moves[top]).argmax(axis=1)
    columns = {
        "deleting it\nmoves": [str(names[usable[j]]) for j in most],
        "by std\nerrors": [f"{move:+.2f}" for move in moves[top, most]],
    }
    if method.groups is not None:
        sizes = np.bincount(method.groups.codes)[shifts.kept[top]]
        columns = {"rows": [f"{size:,}" for size in sizes], **columns}
    return [Table.of(f"Most influential {method.noun}s", shifts.index[top], columns)]
