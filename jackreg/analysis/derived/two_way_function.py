"""The jackknife of a function of the coefficients under two-way groups."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jackreg.analysis.derived.function_jackknife import (
    FunctionOutcome,
    deleted_values,
    fits_exactly,
    function_shifts,
    gradient_of,
)
from jackreg.analysis.derived.user_function import Function
from jackreg.analysis.engine import Engine
from jackreg.analysis.fit import Fit
from jackreg.analysis.outcome import DeletedValues, degenerate_cautions
from jackreg.core.arrays import Array, squares
from jackreg.core.deletions import balanced_offsets, balanced_root
from jackreg.core.distribution import Distribution
from jackreg.core.two_way import TwoWayDistribution, three_term
from jackreg.inputs.options import Method


class _Term(NamedTuple):
    """One of the function's three jackknives. `offsets` are its pseudo-values less its value."""

    deleted: Array
    index: pd.Index
    offsets: Array
    distribution: Distribution


def _term(engine: Engine[Fit], method: Method, function: Function) -> _Term:
    moves = engine.shifts(method)
    deleted = deleted_values(engine, method, function, moves)
    shifts = function_shifts(deleted, function.value)
    root = balanced_root(shifts, moves.copies, method.center)
    distribution = Distribution.from_root(
        0 * root if fits_exactly(engine) else root, len(deleted) - 1
    )
    return _Term(deleted, moves.index, balanced_offsets(shifts, moves.copies), distribution)


def two_way_function(engine: Engine[Fit], method: Method, function: Function) -> FunctionOutcome:
    """Put the function's own three jackknives through the rule of the coefficients."""
    groups, terms = method.two_way, engine.terms(method)
    assert groups is not None
    description = engine.inference_with_t(method).description
    three = terms.completed([_term(engine, own, function) for own in terms.distinct])
    first, second, _ = three
    distribution = TwoWayDistribution.of([own.distribution for own in three], groups.names)
    bias = -three_term(*(own.offsets.mean(axis=0) for own in three))
    offsets, gradient = np.vstack([first.offsets, second.offsets]), gradient_of(engine, function)
    # Under singular="drop" these are the groups that are left.
    counts = f"{len(first.index):,} and {len(second.index):,}"
    return FunctionOutcome(
        params=function.value,
        distribution=distribution,
        labels=function.labels,
        title="Jackknife of a Function",
        heading=[("Covariance Type", method.cov_type), ("No. Groups", counts)],
        description=description,
        notes=["The delta method uses the model's usual covariance."],
        cautions=degenerate_cautions(distribution, function.labels, "no deletion changes it"),
        deleted=DeletedValues(
            np.vstack([first.deleted, second.deleted]),
            groups.stacked_index(first.index, second.index),
            function.value + offsets,
            bias,
        ),
        gradient=gradient,
        delta_errors=np.sqrt(squares(gradient @ engine.fit.usual_root.T)),
        offsets={"balanced": offsets},
        comparison={"two-way": (function.value - bias, distribution.errors())},
    )
