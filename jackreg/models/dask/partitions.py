"""The rows of a Dask DataFrame as a source for the core's kernels.

Each pass is one task per partition, which builds that partition's design and reduces it, and then
a tree of merges. Only the merged summary reaches the client.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jackreg.core.arrays import Ints, Mask
from jackreg.core.linear.high_leverage import HeavyUnit, directions_of_rows, rows_of
from jackreg.core.linear.least_squares import Solution, orthonormal
from jackreg.core.rows import Block, Rows, add
from jackreg.errors import JackknifeError, import_extra, listing
from jackreg.inputs.columns import as_numbers, check_finite, check_weights, is_dask, plain
from jackreg.inputs.formula.design_matrices import Formula
from jackreg.inputs.groups import (
    check_group_count,
    check_spelling,
    number_labels,
    too_many_groupings,
)
from jackreg.inputs.spelling import column_hint

T = TypeVar("T")

#: A row's unit is its position, with its partition's number above these bits. That tells the rows
#: of one pass apart, and no more: after a shuffle, the next pass may have them in another order.
POSITION_BITS = 40
WEIGHTS, GROUPS = "__weights__", "__groups__"
#: One task merges this many summaries, which keeps the tree shallow and each task small.
_FAN_IN = 8


def _merge(merge: Callable[[T, T], T], *parts: T | None) -> T | None:
    present = [part for part in parts if part is not None]
    return reduce(merge, present) if present else None


def _visit(kernel: Callable[[pd.DataFrame, int], T], part: pd.DataFrame, number: int) -> T | None:
    return kernel(part, number) if len(part) else None


def over_partitions(
    frame: Any, kernel: Callable[[pd.DataFrame, int], T | None], merge: Callable[[T, T], T] = add
) -> T:
    """Merge the kernel's results, in order, over the partitions that have any."""
    delayed = import_extra("dask", "dask").delayed
    visit, join = (
        delayed(partial(_visit, kernel), name="jackreg-pass"),
        delayed(partial(_merge, merge), name="jackreg-merge"),
    )
    tasks = [visit(part, number, pure=False) for number, part in enumerate(frame.to_delayed())]
    while len(tasks) > 1:
        tasks = [join(*tasks[i : i + _FAN_IN], pure=False) for i in range(0, len(tasks), _FAN_IN)]
    result: T | None = tasks[0].compute()
    if result is None:
        raise JackknifeError(
            "The data have no usable rows. Check for missing values and zero weights."
        )
    return result


def with_column(frame: Any, values: Any, name: str, column: str) -> Any:
    """The frame with `values`, a column name or a Dask Series, under the name `column`."""
    if isinstance(values, str):
        if values not in frame.columns and values == frame.index.name:
            return frame.assign(**{column: frame.index})
        if values not in frame.columns:
            raise JackknifeError(
                f"{name}={values!r} is not a column of the data, which has "
                f"{listing(frame.columns)}.{column_hint(values, frame.columns)}"
            )
        values = frame[values]
    elif not (is_dask(values) and hasattr(values, "index") and values.ndim == 1):
        raise JackknifeError(
            f"{name} of type {type(values).__name__} is not offered on Dask. "
            "Give a column name or a Dask Series."
        )
    else:
        check_alignment(frame, values, name)
    return frame.assign(**{column: values})


def _pairs(part: pd.DataFrame) -> pd.Series:
    pairs = pd.Series(list(part.itertuples(index=False, name=None)), part.index, dtype=object)
    return pairs.where(part.notna().all(axis=1))


def _crossed(frame: Any, text: str) -> Any:
    """For "a:b", a Dask Series of each row's pair of labels."""
    names = [f"{GROUPS}{j}" for j in range(text.count(":") + 1)]
    for name, column in zip(names, text.split(":"), strict=True):
        frame = with_column(frame, column.strip(), "groups", name)
    return frame[names].map_partitions(_pairs, meta=(text, object)).rename(text)


@dataclass(frozen=True)
class Reader:
    """Turns a partition into rows. This, and no more, travels to the workers with each kernel."""

    formula: Formula
    missing: str
    labels: pd.Index | None = None

    def read(self, part: pd.DataFrame, number: int) -> tuple[Rows, pd.DataFrame]:
        """The partition's rows of positive weight, and its frame's groups on those rows."""
        weights = None
        absent: Mask | bool = False
        if WEIGHTS in part:
            weights = np.asarray(as_numbers(part[WEIGHTS], "weights"))
            check_weights(weights, part.index, missing=self.missing)
            absent = ~(weights > 0)
        y, x, used = self.formula.design(
            self.formula.evaluate(part), part.index, self.missing, absent
        )
        assert y is not None
        rest = part[[GROUPS] if GROUPS in part else []]
        if used is not None:
            rest, weights = rest.iloc[used], None if weights is None else weights[used]
        if not (np.isfinite(x).all() and np.isfinite(y).all()):
            names = [name for info in self.formula.infos for name in info.column_names]
            check_finite(list(zip(names, [y, *x.T], strict=True)), rest.index)
        codes = None
        if self.labels is not None:
            # An index fills its hash table on first use, so threads must not share one.
            codes = self.labels.copy(deep=True).get_indexer(plain(rest[GROUPS]))
        root = None if weights is None else np.sqrt(weights)
        return Rows(x, y, root, codes, number << POSITION_BITS), rest

    def apply(self, kernel: Callable[[Rows], T], part: pd.DataFrame, number: int) -> T | None:
        rows, _ = self.read(part, number)
        return kernel(rows) if len(rows) else None


def _reduce_rows(
    kernel: Callable[[Block], T], merge: Callable[[T, T], T], size: int, rows: Rows
) -> T:
    return rows.reduce(kernel, merge, size)


def _group_sizes(reader: Reader, part: pd.DataFrame, number: int) -> pd.Series | None:
    _, rest = reader.read(part, number)
    found = number_labels(plain(rest[GROUPS]).rename(None), "groups", rest.index)
    return pd.Series(np.bincount(found.codes), found.labels) if len(rest) else None


def _missing(formula: Formula, part: pd.DataFrame, number: int) -> tuple[int, int, Ints]:
    gaps = [np.broadcast_to(each.missing(), len(part)) for each in formula.evaluate(part).values()]
    gaps.append(part[WEIGHTS].isna().to_numpy() if WEIGHTS in part else np.zeros(len(part), bool))
    return int(np.any(gaps, axis=0).sum()), len(part), np.sum(gaps, axis=1)


def _join_sizes(left: pd.Series, right: pd.Series) -> pd.Series:
    return pd.concat([left, right]).groupby(level=0).sum()


def _labels_of(
    reader: Reader, solution: Solution, heavy: list[HeavyUnit], part: pd.DataFrame, number: int
) -> list[tuple[int, Any]]:
    rows, rest = reader.read(part, number)
    q = orthonormal(rows, solution)[0]
    which, places = np.nonzero(rows_of(directions_of_rows(heavy, solution.rank), q.T))
    return [(heavy[k].unit, label) for k, label in zip(which, rest.index[places], strict=True)]


def _table(
    reader: Reader,
    kernel: Callable[[Rows], Any],
    meta: pd.DataFrame,
    part: pd.DataFrame,
    number: int,
) -> pd.DataFrame:
    if not len(part):
        return meta
    rows, rest = reader.read(part, number)
    return pd.DataFrame(kernel(rows), rest.index, meta.columns) if len(rows) else meta


@dataclass(frozen=True)
class Partitions:
    """A Dask frame and the way to read it."""

    frame: Any
    reader: Reader

    @property
    def _needed(self) -> Any:
        """Only the columns in use, so that Parquet reads no others."""
        text = self.reader.formula.text
        return self.frame[
            [c for c in self.frame.columns if str(c) in text or c in (WEIGHTS, GROUPS)]
        ]

    def reduce_rows(self, kernel: Callable[[Rows], T], merge: Callable[[T, T], T]) -> T:
        return over_partitions(self._needed, partial(self.reader.apply, kernel), merge)

    def reduce(
        self, kernel: Callable[[Block], T], merge: Callable[[T, T], T] = add, size: int = 0
    ) -> T:
        return self.reduce_rows(partial(_reduce_rows, kernel, merge, size), merge)

    def count_missing(self) -> tuple[int, int, dict[str, int]]:
        """The incomplete rows, all the rows, and the missing values of each term that has any."""
        formula = self.reader.formula
        dropped, total, counts = over_partitions(self.frame, partial(_missing, formula))
        names = [*(factor.code for factor in formula.factors), "the weights"]
        return dropped, total, {name: n for name, n in zip(names, counts, strict=True) if n}

    def grouped(self, groups: Any) -> tuple["Partitions", pd.Series]:
        """The same rows with groups as their units, and the number of rows under each label."""
        if isinstance(groups, list | tuple) or getattr(groups, "ndim", 1) > 1:
            count = len(groups) if isinstance(groups, list | tuple) else groups.shape[1]
            if count in (2, 3):
                raise too_many_groupings(count, "on Dask")
            raise JackknifeError("On Dask, groups is the name of one column, or a Dask Series.")
        if isinstance(groups, str) and ":" in groups and groups not in self.frame.columns:
            groups = _crossed(self.frame, groups)
        marked = replace(self, frame=with_column(self.frame, groups, "groups", GROUPS))
        sizes = over_partitions(marked._needed, partial(_group_sizes, self.reader), _join_sizes)
        check_group_count(len(sizes), int(sizes.sum()))
        sizes = sizes.rename_axis(getattr(groups, "name", groups))
        check_spelling(sizes.index, "groups")
        return replace(marked, reader=replace(self.reader, labels=sizes.index)), sizes

    def row_labels(self, solution: Solution, heavy: list[HeavyUnit]) -> pd.Series:
        """The index labels of the heavy rows, by unit."""
        kernel = partial(_labels_of, self.reader, solution, heavy)
        return pd.Series(dict(over_partitions(self._needed, kernel) if heavy else []), dtype=object)

    def table(self, kernel: Callable[[Rows], Any], columns: list[Any]) -> Any:
        """A lazy Dask frame of what the kernel gives for each row."""
        frame = self._needed
        meta = pd.DataFrame(index=frame._meta.index, columns=columns, dtype=float)
        build = import_extra("dask", "dask").delayed(
            partial(_table, self.reader, kernel, meta), name="jackreg-table"
        )
        parts = [build(part, number, pure=False) for number, part in enumerate(frame.to_delayed())]
        divisions = frame.divisions if frame.known_divisions else None
        dataframe = import_extra("dask.dataframe", "dask")
        return dataframe.from_delayed(parts, meta=meta, divisions=divisions, verify_meta=False)


# Whether a Dask Series can be matched to the rows of a Dask frame.


def check_alignment(frame: Any, values: Any, name: str) -> None:
    """Refuse a Series with a label for each row beside a frame whose labels repeat.

    Dask would match them by label, and use some values twice. A Series that is computed from the
    frame costs no pass over the data.
    """
    expressions = import_extra("dask.dataframe.dask_expr._expr", "dask")
    if expressions.are_co_aligned(frame.expr, values.expr):
        return
    rows, labels, count, own_labels = import_extra("dask", "dask").compute(
        frame.index.size, frame.index.nunique(), values.size, values.index.nunique()
    )
    if labels < rows <= count == own_labels:
        raise JackknifeError(
            f"The data's index repeats labels, and {name} has another index, so its values could "
            "be matched by label or by position. Make it a column of the data before their index "
            "is repeated, and give its name."
        )
