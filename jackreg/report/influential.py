"""The summary's tables of the most influential rows and groups."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jackreg.core.arrays import Array, Ints, squares, triangle
from jackreg.core.deletions import Deletions
from jackreg.engine.fit import Fit
from jackreg.engine.jackknife import Engine
from jackreg.engine.working_design import InfluencePoints, WorkingDesign
from jackreg.errors import listing
from jackreg.inputs.options import Method
from jackreg.report.choice import Shown
from jackreg.report.coefficients import Additions
from jackreg.report.tables import Table

#: A summary lists this many of the most influential units.
_LISTED = 5
#: Measures of influence that differ by this share are tied.
_TIED = 1e-8
#: Above this leverage, a row's residual is less than half of what it is without that row.
_HIGH_LEVERAGE = 0.5


def most_influential(values: Array) -> Ints:
    """The positions of the few largest values, from the largest down."""
    # Each part's largest value reaches the floor, so the largest few of all do too.
    parts = np.array_split(values, min(_LISTED, len(values)))
    floor = min(part.max() for part in parts)
    candidates = np.flatnonzero(~(values < floor * (1 - _TIED)))
    with np.errstate(divide="ignore", invalid="ignore"):  # Ties keep the order of their rows.
        levels = np.round(
            np.log(values[candidates] / floor if floor > 0 else values[candidates]) / _TIED
        )
    return candidates[np.argsort(-levels, kind="stable")[:_LISTED]]


def _moves(engine: Engine[Fit], deletions: Deletions, rows: Ints) -> Array:
    """These rows' Cook's distances, and zero where a deletion loses rank."""
    distances = _cooks_distances(engine, deletions.steps[rows], np.arange(len(engine.fit.params)))
    return np.where(np.isin(rows, deletions.estimable.owners), 0, distances)


def _hidden_by_leverage(
    engine: Engine[Fit], design: WorkingDesign, points: InfluencePoints, top: Ints
) -> Ints:
    """Rows that c overlooks, although they move the fit more than the ordinary ones in `top`.

    A row of high leverage draws the fit to itself, and so has a small residual and a small c.
    """
    high = np.setdiff1d(np.flatnonzero(points.leverage > _HIGH_LEVERAGE), top)
    ordinary = top[points.leverage[top] <= _HIGH_LEVERAGE]
    if not (len(high) and len(ordinary)) or design.solution.is_exact:
        return high[:0]
    deletions = engine.deletions(engine.by_rows)
    moves = _moves(engine, deletions, high)
    order = most_influential(moves)
    further = moves[order] > _moves(engine, deletions, ordinary).max()
    return np.asarray(high[order[further]])


def influential_rows(engine: Engine[Fit], design: WorkingDesign) -> Additions:
    points, labels = design.influence_points(None), engine.fit.unit_labels(None).index
    c = points.discrepancy
    top, total = most_influential(c), c.sum() if points.copies is None else points.copies @ c
    hidden = _hidden_by_leverage(engine, design, points, top)
    top = np.concatenate([top, hidden])
    columns = {
        "resid R": points.resid[top],
        "leverage w": points.leverage[top],
        "discrepancy c": c[top],
        "share of c": [f"{each / total if total > 0 else np.nan:.1%}" for each in c[top]],
    }
    notes = []
    if len(hidden):
        notes.append(
            f"The influential rows end with {listing(labels[hidden], 'row')}, whose deletion moves "
            "the fit far although c is small. High leverage draws the fit to a row, and comes "
            "from a rare value, a large weight or a miscoded regressor."
        )
    return Additions([Table.of("Most influential rows", labels[top], columns)], notes)


def _cooks_distances(engine: Engine[Fit], steps: Array, coefficients: Ints) -> Array:
    """Each deletion's squared move of these coefficients, in their usual covariance, over p."""
    axes = np.linalg.qr(engine.fit.solution.basis[coefficients].T)[0]
    root = triangle(engine.fit.usual_root @ axes)
    standardised = np.linalg.lstsq(root.T, (steps @ axes).T, rcond=None)[0]
    return squares(standardised.T) / len(coefficients)


def influential_groups(
    engine: Engine[Fit],
    method: Method,
    names: Sequence[Any],
    errors: Array,
    shown: Shown,
    constant: int | None,
) -> Additions:
    """The groups whose deletion moves the coefficients most, the folded ones included.

    Each gets the slope, among those shown, that it moves by the most standard `errors`.
    """
    ranked_on = list(range(len(names))) if shown.folded else shown.positions
    named = [j for j in shown.positions if j != constant]
    design, deletions, groups = engine.fit.design, engine.deletions(method), method.groups
    assert groups is not None
    usable = np.flatnonzero(~deletions.estimable.is_blocked() & (errors > 0))
    coefficients = np.intersect1d(ranked_on, usable)
    if design is None or not len(coefficients):
        return Additions([], [])
    candidates = np.intersect1d(named, usable)
    candidates = candidates if len(candidates) else coefficients
    distances = _cooks_distances(engine, deletions.steps, coefficients)
    top = most_influential(distances)
    moves = deletions.steps[top] @ engine.fit.solution.basis[candidates].T / errors[candidates]
    most = np.abs(moves).argmax(axis=1)
    leverage, _ = design.units(groups).leverages()
    columns = {
        "rows": [f"{size:,}" for size in design.group_sizes(groups)[top]],
        "leverage": leverage[top],
        "Cook's\ndistance": distances[top],
        "deleting it\nmoves": [str(names[j]) for j in candidates[most]],
        "by std\nerrors": [f"{move:+.2f}" for move in moves[np.arange(len(top)), most]],
    }
    notes = ["The column of what a group moves leaves out folded dummies."] if shown.folded else []
    if len(coefficients) < len(names):
        notes.append(
            f"Cook's distances are those of {len(coefficients):,} of the {len(names):,} "
            "coefficients. The others are lost in some deletion, or were not asked for."
        )
    title = f"Most influential {method.noun}s"
    return Additions([Table.of(title, groups.labels[top], columns)], notes)
