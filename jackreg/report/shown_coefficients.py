"""Which coefficients get a panel. A figure has room for far fewer than a table."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from jackreg.core.arrays import Array, Mask
from jackreg.errors import JackknifeError
from jackreg.inputs.labels import CONSTANT_NAMES, is_dummy_name, term_of
from jackreg.report.choice import chosen_coefficients

#: A plot has this many panels at most, unless the user chooses more.
_MOST_PANELS = 6
#: This many dummies of one factor are taken for controls.
_LONG_RUN = 4


def _levels_of_long_terms(names: Sequence[Any]) -> Mask:
    sizes = Counter(map(term_of, names))
    return np.array([is_dummy_name(name) and sizes[term_of(name)] >= _LONG_RUN for name in names])


def _long_runs_of_dummies(exog: Array) -> Mask:
    """Neighbouring columns of zeros and ones, no two of which are one in the same row."""
    marked, start = np.zeros(exog.shape[1], dtype=bool), 0
    covered = np.zeros(len(exog), dtype=bool)
    for j, column in enumerate(exog.T):
        ones = column != 0
        if not (column[ones] == 1).all():
            start, covered = j + 1, np.zeros_like(covered)
            continue
        if (covered & ones).any():
            start, covered = j, np.zeros_like(covered)
        covered |= ones
        if j + 1 - start >= _LONG_RUN:
            marked[start : j + 1] = True
    return marked


def shown_coefficients(
    coefs: Any, ax: Any, names: list[Any], known: Mask, exog: Array | None, *, constant: bool
) -> list[int]:
    """The user's choice, or else the first `known` coefficients that are not controls.

    The `constant` is shown only if asked for. The user's axes are filled, with slopes first.
    """
    default: list[int] = []
    if coefs is None:
        control = _levels_of_long_terms(names)
        if exog is not None and exog.shape[1] == len(names) > _LONG_RUN and not control.any():
            control = _long_runs_of_dummies(exog)
        is_constant = np.array([name in CONSTANT_NAMES for name in names])
        rank = np.select([~known, is_constant, control], [3, 2, 1], 0)
        order = np.argsort(rank, kind="stable")
        if ax is not None:
            order = order[: np.size(ax)]
        elif constant and known.any() and known.sum() <= _MOST_PANELS:
            order = np.flatnonzero(known)
        else:
            order = order[rank[order] == rank.min()][:_MOST_PANELS]
        default = sorted(order.tolist())
    if not (chosen := chosen_coefficients(coefs, names, default)):
        raise JackknifeError("There is no coefficient to plot. Name one with coefs=.")
    return chosen
