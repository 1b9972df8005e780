"""The table by observation of Hinkley's Tables 2.2 and 5.1."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from jackreg.core.arrays import Array, Ints, Mask
from jackreg.engine.fit import Fit
from jackreg.engine.jackknife import Engine
from jackreg.errors import check_whole
from jackreg.inputs.options import BALANCED, WEIGHTED
from jackreg.report.coefficients import chosen_coefficients
from jackreg.report.diagnostics import comparison, errors_by_type
from jackreg.report.tables import Summary, Table, column


def largest(values: Array, count: int, copies: Array | None = None) -> Mask:
    """Mark the `count` largest values, or the rows that hold the `count` largest `copies`."""
    marked = np.zeros(len(values), dtype=bool)
    if copies is not None and np.any(copies != 1):
        order = np.argsort(-values, kind="stable")
        marked[order] = np.cumsum(copies[order]) - copies[order] < count
    elif count:
        marked[np.argpartition(np.nan_to_num(values, nan=-np.inf), -count)[-count:]] = True
    return marked & ~np.isnan(values)


def _starred(texts: list[str], marked: Mask, stars: str) -> list[str]:
    return [
        text + (stars if mark else " " * len(stars))
        for text, mark in zip(texts, marked, strict=True)
    ]


def _told_apart(names: list[Any]) -> list[Any]:
    """A name that is repeated gets its position, so that each has a column of its own."""
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} ({j})" for j, name in enumerate(names)]


def row_summary(engine: Engine[Fit], coefs: Any, max_rows: int | None) -> Summary:
    design = engine.fit.working("jackknife_summary")
    names, constant = engine.fit.labels.names, engine.fit.constant
    slopes = [j for j in range(len(names)) if j != constant] or [0]
    chosen = chosen_coefficients(
        coefs, names, list(range(len(names))) if len(names) <= 2 else slopes[:2]
    )
    starring = [j for j in chosen if j in slopes] or chosen
    effects, rows = engine.row_effects("jackknife_summary"), design.rows
    n, c, weighted = len(rows), effects.discrepancy(), effects.weighted_offsets()
    balanced = (1 - engine.fit.nobs) * effects.shifts()
    each_end = min(n // 10, 5)
    large_c = largest(c, 2 * each_end)
    extreme = {
        j: largest(weighted[:, j], each_end) | largest(-weighted[:, j], each_end) for j in starring
    }
    notes = [
        "R is the residual, w the leverage and c = n w R^2. P and Q are the balanced and weighted "
        "pseudo-values, and b is the estimate."
    ]
    if not engine.fit.has_closed_form:
        notes.append("R and w are those of the working design. P and Q come from true refits.")
    elif rows.root_weights is not None:
        notes.append("R is scaled by the root of the row's weight.")
    if each_end:
        notes.append(
            f"* marks the {2 * each_end} largest c; ** the {each_end} smallest and {each_end} "
            "largest Q."
        )
    shown: Ints = np.arange(n)
    if max_rows is not None and n > check_whole("max_rows", max_rows, 1):
        starred = (
            np.flatnonzero(np.any([large_c, *extreme.values()], axis=0)) if each_end else shown
        )
        shown = np.sort(starred[np.argsort(-c[starred], kind="stable")[:max_rows]])
        notes.append(f"Abridged to {len(shown)} extreme rows of {n:,}. max_rows=None shows all.")

    *regressors, (response, y) = engine.fit.data_columns(chosen)
    heads = _told_apart([name for name, _ in regressors])
    columns = {
        f"data\n{head}": column(x[shown]) for head, (_, x) in zip(heads, regressors, strict=True)
    }
    names = _told_apart(names)
    columns[f"data\n{response} "] = column(y[shown])
    columns |= {"R": column(effects.resid[shown]), "w": column(effects.leverage[shown])}
    columns["c "] = _starred(column(c[shown], 2), large_c[shown], "*")
    for letter, offsets in (("P", balanced), ("Q", weighted)):
        columns |= {
            f"{letter}\n{names[j]}": column(engine.fit.center[j] + offsets[shown, j])
            for j in chosen
        }
    for j, marked in extreme.items():
        columns[f"Q - b  \n{names[j]}  "] = _starred(
            column(weighted[shown, j]), marked[shown], "**"
        )
    body = Table.of(
        "Jackknife analysis by observation", engine.fit.unit_labels(None).index[shown], columns
    )

    method = engine.by_rows
    as_printed = replace(method.switched(WEIGHTED, engine.fit.offered), ddof=1)
    printed = {"std err\nweighted, n-1": engine.infer(as_printed).distribution.errors()}
    notes.append("Hinkley's printed tables divide V_w by n(n-1), as the last column does.")
    if engine.method.groups is not None:
        notes.append("This table deletes single rows. group_table() deletes the groups.")
    balanced_method = engine.as_type(BALANCED) if method is engine.method else method
    errors = errors_by_type(engine, method)
    footer = comparison(engine, names, engine.bias(balanced_method), errors, printed)
    return Summary(apart=[body, footer], notes=notes)
