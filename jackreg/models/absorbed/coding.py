"""Coding a formula's terms as patsy would if the absorbed effects were in the formula."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import patsy
from patsy.contrasts import code_contrast_matrix

from jackreg.core.arrays import Array, Ints, Mask


class Coding(NamedTuple):
    """The columns that patsy would have left out, by their positions.

    Attributes
    ----------
    references : those of a factor's reference level, where the effects hold the sum of its levels
    main_effects : those that the effects hold, and that only serve an interaction
    empty : the cells of an interaction that have no rows
    """

    references: Ints
    main_effects: Ints
    empty: Ints


def _subterms(info: patsy.DesignInfo) -> Iterator[tuple[patsy.SubtermInfo, Ints]]:
    """Each with the positions of its columns, in an array with an axis for each factor."""
    for term, coding in info.term_codings.items():
        start = info.term_slices[term].start
        for subterm in coding:
            contrasts = subterm.contrast_matrices
            widths = [
                contrasts[f].matrix.shape[1] if f in contrasts else info.factor_infos[f].num_columns
                for f in subterm.factors
            ]
            yield subterm, start + np.arange(subterm.num_columns).reshape(widths, order="F")
            start += subterm.num_columns


def _reference_level(factor: Any, levels: tuple[Any, ...], has_rows: Mask) -> int:
    """That of the factor's own Treatment, or else the first, among those that have rows."""
    contrast = None if factor.sample.options is None else factor.sample.options[0]
    reduced = code_contrast_matrix(False, levels, contrast, default=patsy.Treatment).matrix
    return int(np.argmin(np.where(has_rows, reduced.any(axis=1), 2)))


def coding_with_effects(
    info: patsy.DesignInfo, x: Array, absorbs: Callable[[Array], Mask]
) -> Coding:
    """`absorbs` says which of some columns the effects explain."""
    references, main_effects = [np.zeros(0, int)], [np.zeros(0, int)]
    has_rows = np.asarray(x.any(axis=0))
    is_cell = np.zeros(len(has_rows), dtype=bool)
    for subterm, columns in _subterms(info):
        is_cell[columns] = len(subterm.factors) > 1 and bool(subterm.contrast_matrices)
        if any(set(subterm.factors) < set(term.factors) for term in info.terms):
            main_effects.append(columns.ravel()[absorbs(x[:, columns.ravel()])])
        for axis, factor in enumerate(subterm.factors):
            if factor not in subterm.contrast_matrices:
                continue
            levels = info.factor_infos[factor].categories
            by_level = np.moveaxis(columns, axis, 0).reshape(columns.shape[axis], -1)
            has_every_level = np.array_equal(
                subterm.contrast_matrices[factor].matrix, np.eye(len(levels))
            )
            if has_every_level and len(levels) > 1 and absorbs(x[:, by_level].sum(axis=1)).all():
                references += [
                    cells[[_reference_level(factor, levels, has_rows[cells])]]
                    for cells in by_level.T
                ]
    empty = np.flatnonzero(is_cell & ~has_rows)
    absorbed = np.setdiff1d(np.concatenate(main_effects), empty)
    return Coding(np.setdiff1d(np.concatenate(references), [*absorbed, *empty]), absorbed, empty)
