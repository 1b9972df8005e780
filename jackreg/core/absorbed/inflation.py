"""How deleting a unit changes the effects, for all units at once.

Let M be the identity less the effects' hat matrix, and M_g its block for the rows of unit g. For
columns U from which the effects have been taken out, estimating the effects again without the unit
leaves the cross-product

    U'U - U_g' M_g^+ U_g

So all that a deletion needs is the *inflated* rows M_g^+ U_g. A small unit solves that system as it
stands. A large one solves a system with a row for each level of the further factors.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jackreg.core.absorbed.effects import Effects, dense, indicator, pivoted_cholesky, scale_rows
from jackreg.core.arrays import WORKSPACE, Array, Ints, Mask, spans, squares, totals
from jackreg.core.linear.batches import size_classes
from jackreg.progress import progress_bar

#: The other units hold none of a level, or of a dummy, if they hold less than this share of it.
_NONE_LEFT = 1e-12
#: A row is fitted exactly by the effects if they leave less than this of it.
_FITTED_EXACTLY = 1e-11
#: Added to M_g, which is singular if an effect belongs to the unit alone. U_g has no part in such a
#: direction, so what is solved there does not matter.
_RIDGE = 1e-13
#: A unit is small if it has at most this many rows, or this share of the number of further levels.
_SMALL_ROWS, _SMALL_SHARE = 40, 1 / 3


class Inflated(NamedTuple):
    """A batch of units, padded with zeros to a common number of rows.

    Attributes
    ----------
    rows, real : units x rows; the position of each row, and whether it is not padding
    columns, inflated : units x rows x columns; U_g and M_g^+ U_g
    """

    units: Ints
    rows: Ints
    real: Mask
    columns: Array
    inflated: Array


class Cells(NamedTuple):
    """The rows that share a group and a level of the largest factor. Each group's are consecutive.

    Attributes
    ----------
    codes : the cell of each row
    level : the level of each cell
    share : the part of its level's weight that the cell holds
    gain : 1 / (1 - share), or 0 if the level is nested in the group, and so goes with it
    """

    codes: Ints
    level: Ints
    share: Array
    gain: Array

    @classmethod
    def of(cls, effects: Effects, groups: Ints) -> "Cells":
        count = effects.level_count
        group_of = np.empty(count, dtype=groups.dtype)
        group_of[effects.level] = groups
        if np.array_equal(group_of.take(effects.level), groups):
            level = np.argsort(group_of, kind="stable")
            return cls(
                np.argsort(level).take(effects.level), level, np.ones(count), np.zeros(count)
            )
        keys, codes = np.unique(
            groups.astype(np.int64) * count + effects.level, return_inverse=True
        )
        level, share = keys % count, totals(codes, effects.level_values**2)
        nested = (np.bincount(level)[level] == 1) | (1 - share < _NONE_LEFT)
        return cls(codes, level, share, 1 / np.where(nested, np.inf, 1 - share))

    @property
    def are_nested(self) -> bool:
        return not self.gain.any()


def effects_leverage(effects: Effects) -> Array:
    """The diagonal of the effects' hat matrix. It is exactly 1 where a row is fitted exactly."""
    leverage = effects.level_values**2
    if len(effects.independent):
        by_level = np.argsort(effects.level, kind="stable")
        with progress_bar(len(leverage), "row") as bar:
            for span in spans(len(leverage), WORKSPACE // len(effects.independent)):
                leverage[by_level[span]] += squares(effects.further_basis(by_level[span]))
                bar.update(span.stop - span.start)
    leverage[leverage > 1 - _FITTED_EXACTLY] = 1
    return leverage


def inflate_rows(leverage: Array, columns: Array) -> Iterator[Inflated]:
    """The inflated rows when each row is a unit, from `effects_leverage`."""
    for span in spans(len(columns), WORKSPACE // columns.shape[1] ** 2):
        units, own = np.arange(span.start, span.stop), columns[span, None, :]
        left = np.where(leverage[span] < 1, 1 - leverage[span], np.inf)
        real = np.ones((len(units), 1), dtype=bool)
        yield Inflated(units, units[:, None], real, own, own / left[:, None, None])


def inflate_groups(
    effects: Effects, groups: Ints, cells: Cells, columns: Array
) -> Iterator[Inflated]:
    """The inflated rows of every group, in batches of like sizes."""
    width, further = columns.shape[1], len(effects.independent)
    by_largest = columns if further else _by_largest(effects.level_values, cells, columns)
    with progress_bar(len(columns), "row") as bar:
        for sized in size_classes(groups):
            longest = sized.longest
            large = further > 0 and longest > max(_SMALL_ROWS, _SMALL_SHARE * further)
            each = max(longest, width) * width + (longest * (longest + further) if further else 0)
            for span in spans(len(sized.units), 1 if large else WORKSPACE // each):
                rows, real = sized.padded(span)
                if large:
                    rows, real = rows[real][None], real[real][None]
                own = _gather(columns, rows, real)
                if large:
                    inflated = _inflate_large(effects, cells, rows[0], own[0])[None]
                elif further:
                    inflated = _inflate_small(effects, cells, rows, real, own)
                else:
                    inflated = own if by_largest is columns else _gather(by_largest, rows, real)
                yield Inflated(sized.units[span], rows, real, own, inflated)
                bar.update(int(real.sum()))


def _gather(columns: Array, rows: Ints, real: Mask) -> Array:
    own = columns.take(rows, axis=0)
    own[~real] = 0
    return own


def _by_largest(level_values: Array, cells: Cells, columns: Array) -> Array:
    """The inflation by the largest factor alone: its means are taken over the other units."""
    if cells.are_nested:
        return columns
    dummies = indicator(cells.codes, level_values, len(cells.level))
    return np.asarray(columns + dummies @ ((dummies.T @ columns) * cells.gain[:, None]))


def _inflate_small(effects: Effects, cells: Cells, rows: Ints, real: Mask, own: Array) -> Array:
    basis = effects.further_basis(rows.ravel()).reshape(*rows.shape, -1)
    basis[~real] = 0
    block = (1 + _RIDGE) * np.eye(rows.shape[1]) - basis @ basis.swapaxes(1, 2)
    if not cells.are_nested:
        cell = cells.codes[rows]
        entries = effects.level_values[rows] * (real & (cells.gain[cell] > 0))
        block -= (cell[:, :, None] == cell[:, None, :]) * entries[:, :, None] * entries[:, None, :]
    return np.linalg.solve(block, own)


def _inflate_large(effects: Effects, cells: Cells, rows: Ints, own: Array) -> Array:
    """By Woodbury's identity, from the S of the other units."""
    codes = cells.codes.take(rows)
    span = slice(codes.min(), codes.max() + 1)
    local = Cells(codes - span.start, cells.level[span], cells.share[span], cells.gain[span])
    entries, further = effects.level_values.take(rows), effects.further.take(rows)
    overlap = effects.overlap[local.level]
    sums = further.sum_by(local.codes, len(local.level), entries)
    held = further.gram() - dense(sums.T @ overlap)
    if not local.are_nested:
        deviations = sums - scale_rows(overlap, local.share)
        held += dense((scale_rows(deviations, local.gain) - overlap).T @ deviations)

    among = effects.independent
    upper, kept = pivoted_cholesky((effects.gram - held)[np.ix_(among, among)], _NONE_LEFT)
    dummies, in_cells = further.matrix, indicator(local.codes, entries, len(local.level))
    by_largest = _by_largest(entries, local, own)
    moments = dummies.T @ by_largest
    if not local.are_nested:
        moments -= overlap.T @ (in_cells.T @ by_largest)
    moves = np.zeros_like(moments)
    if len(kept):
        moves[among[kept]] = linalg.cho_solve((upper, False), moments[among[kept]])
    return _by_largest(entries, local, own + dummies @ moves - in_cells @ (overlap @ moves))
