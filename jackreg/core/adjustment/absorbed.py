"""Hansen's K and a under absorbed effects, as in the regression with all the dummies.

Let H be that regression's hat matrix. For a contrast v, put t = T v, with the loadings T of
`absorbed.units`. Deleting unit g moves the contrast by -t_g'R_g, and so

    L_gg = t_g'Q_g v        L_gh = -t_g' H_gh t_h

H is a sum of three products, for the largest factor, the further ones and the slopes. So the
entries off the diagonal are products of each unit's *sums* of t over the columns of those three.
A unit that loses rank adds the product of the changes E_g that the Moore-Penrose inverse makes.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jackreg.core.absorbed.effects import Effects, Table, dense
from jackreg.core.absorbed.units import AbsorbedUnits
from jackreg.core.adjustment.adjustment import Adjustment
from jackreg.core.adjustment.pairs import Moments, variance_of
from jackreg.core.arrays import Array, Ints
from jackreg.errors import JackknifeError
from jackreg.progress import progress_bar

#: With at most this many units L is always formed, and with more than this many never.
_FEW_UNITS, _MANY_UNITS = 300, 8000
#: Beyond this many products of two levels of one unit, the sums over pairs are not attempted.
_MAX_PRODUCTS = 4e8


class _Sums(NamedTuple):
    """For one contrast, each unit's sums of t times the columns of F, D and Q, and its E_g.

    Attributes
    ----------
    t : the value for each row
    levels : None if the largest factor is nested in the units, which makes them zero
    """

    t: Array
    levels: Table | None
    further: Table
    slopes: Array
    changes: Array


@dataclass
class AbsorbedAdjustment(Adjustment):
    """Gives K and a for any contrast of the slopes. No fixed moments can stand in for its rows."""

    def condense(self, rank: int) -> None:
        return

    def _has_bounds(self) -> bool:
        return False

    def _mean(self, tests: Array) -> Array:
        units = self._units()
        assert isinstance(units, AbsorbedUnits)
        return np.array([_test_moments(units, self, t, mean_only=True).mean for t in tests])

    def _moments(self, tests: Array) -> Moments:
        units = self._units()
        assert isinstance(units, AbsorbedUnits)
        each = []
        with progress_bar(len(tests), "test") as bar:
            for test in tests:
                each.append(_test_moments(units, self, test))
                bar.update()
        return Moments(np.array([m.mean for m in each]), np.array([m.variance for m in each]))


def _sums(units: AbsorbedUnits, adjustment: Adjustment, contrast: Array) -> _Sums:
    rows, effects, loadings = units.rows, units.rows.effects, units.solved.loadings
    changes = np.zeros((units.count, len(contrast)))
    counted = adjustment.heavy
    for unit in counted:
        changes[unit.unit] = -(unit.lost @ contrast) @ unit.null_projection
    t = loadings @ contrast
    if singular := [unit.unit for unit in units.heavy if unit.singular]:
        own = np.flatnonzero(np.isin(units.codes, singular))
        t[own] += np.einsum("ij,ij->i", loadings[own], changes[units.codes[own]])
        t[own] *= np.isin(units.codes[own], [unit.unit for unit in counted])
    if adjustment.omitted is not None:
        t[np.isin(units.codes, adjustment.omitted)] = 0
    levels = None
    if units.are_rows or not units.cells.are_nested:
        places, shape = (units.codes, effects.level), (units.count, effects.level_count)
        levels = sparse.csr_array((t * effects.level_values, places), shape=shape)
    further = effects.further.sum_by(units.codes, units.count, t)
    return _Sums(t, levels, further, units.sum_by_unit(rows.q, t), changes)


def _test_moments(
    units: AbsorbedUnits, adjustment: Adjustment, test: Array, *, mean_only: bool = False
) -> Moments:
    """The mean of one test's covariance, and the total variance of its entries."""
    if not np.isfinite(test).all():
        return Moments(np.full((len(test), len(test)), np.nan), np.array(np.nan))
    sums = [_sums(units, adjustment, contrast) for contrast in test]
    slopes = np.stack([each.slopes for each in sums], axis=1)
    changes = np.stack([each.changes for each in sums], axis=1)
    own = slopes @ (test + changes).swapaxes(1, 2) + changes @ changes.swapaxes(1, 2)
    extreme = [unit.unit for unit in adjustment.heavy if unit.unit in units.solved.step_maps]
    of_extreme = _with_extreme_units(units, extreme, test, sums, changes)
    for each in sums:
        each.changes[extreme] = 0
    own[extreme] = 0
    if mean_only:
        between = np.nan
    elif _is_formed(units):
        between = _by_pairs_of_units(units.rows.effects, sums)
    else:
        between = _by_pairs_of_columns(units, sums, own)
    return Moments(
        own.sum(axis=0) + of_extreme.mean, between + variance_of(own) + of_extreme.variance
    )


def _is_formed(units: AbsorbedUnits) -> bool:
    """Whether it is cheaper to form L than to sum over pairs of columns."""
    if units.count <= _FEW_UNITS:
        return True
    width = units.rows.effects.further.width
    products = 0.0
    if not (units.are_rows or units.cells.are_nested):
        unit_of_cell = np.empty(len(units.cells.level), dtype=np.intp)
        unit_of_cell[units.cells.codes] = units.codes
        products = float(np.square(np.bincount(unit_of_cell).astype(float)).sum())
    if units.count <= _MANY_UNITS and units.count**2 <= products + width**2:
        return True
    if products > _MAX_PRODUCTS:
        raise JackknifeError(
            f"The adjusted degrees of freedom are out of reach with {units.count:,} groups, of "
            "which some span many thousands of levels of an absorbed factor. Use "
            f"cov_type='jk-balanced', or at most {_MANY_UNITS:,} groups."
        )
    return False


def _by_pairs_of_units(effects: Effects, sums: list[_Sums]) -> float:
    """`variance_of` L_gh over all g and h that differ, from the matrices L themselves."""
    in_basis = []
    for each in sums:
        further = each.further
        if each.levels is not None:
            further = further - each.levels @ effects.overlap
        in_basis.append(np.hstack([further @ effects.root, each.slopes]))
    total, traces = 0.0, np.zeros((len(in_basis[0]),) * 2)
    for s, t in combinations_with_replacement(range(len(sums)), 2):
        first, second = sums[s], sums[t]
        pairs = first.changes @ second.changes.T - in_basis[s] @ in_basis[t].T
        if first.levels is not None and second.levels is not None:
            pairs -= dense(first.levels @ second.levels.T)
        np.fill_diagonal(pairs, 0)
        total += (1 if s == t else 2) * float(np.vdot(pairs, pairs.T))
        if s == t:
            traces += pairs
    return total + float(np.vdot(traces, traces))


def _inner(left: Table, right: Table) -> float:
    """The sum of the products of two tables' entries."""
    return float((left * right).sum())


def _by_pairs_of_columns(units: AbsorbedUnits, sums: list[_Sums], own: Array) -> float:
    """The same sum, from products of the units' sums. It costs no more than a pass over the units.

    With the sums as the rows of X_s for contrast s, it is that over s and t of the inner products
    of X_s'X_t with itself and with its transpose, less what each unit gives paired with itself.

    X_s has three blocks of columns: F_s for the levels, D_s for the further factors, and Z_s for
    the slopes and the changes E, whose products count with a minus sign. With O for the `overlap`
    and R for the `root` of the further factors, X_s = [F_s, (D_s - F_s O) R, Z_s]. F_s is sparse,
    and (D_s - F_s O) is not, so that block is never formed. Below, `fz` stands for F_s'Z_t, `zf`
    for the transpose of Z_s'F_t, and so on, where D is already less F O.
    """
    effects, q = units.rows.effects, len(sums)
    root, total = effects.root, 0.0
    rank = sums[0].slopes.shape[1]
    signs = np.r_[np.ones(root.shape[1] + rank), -np.ones(rank)]
    inverse = root @ root.T
    z = [np.hstack([each.slopes, each.changes]) for each in sums]
    with_itself = np.empty_like(own)
    for s, t in combinations_with_replacement(range(q), 2):
        first, second, copies = sums[s], sums[t], 1 if s == t else 2
        dd = dense(first.further.T @ second.further)
        dz, zd = first.further.T @ z[t], second.further.T @ z[s]
        if first.levels is not None and second.levels is not None:
            overlap, ff = effects.overlap, (first.levels.T @ second.levels).tocsr()
            total += copies * (_inner(ff, ff) + _inner(ff, ff.T))
            df_raw = second.levels.T @ first.further
            fd = first.levels.T @ second.further - ff @ overlap
            df = df_raw - ff.T @ overlap
            dd -= dense(df_raw.T @ overlap) + dense(overlap.T @ fd)
            fz, zf = first.levels.T @ z[t], second.levels.T @ z[s]
            dz, zd = dz - overlap.T @ fz, zd - overlap.T @ zf
            with_d, with_z = fd + df, fz + zf
            total += copies * _inner(dense(with_d.T @ with_d), inverse)
            total += copies * _inner(with_z * signs[-2 * rank :], with_z)
        rest = np.block([[root.T @ dd @ root, root.T @ dz], [zd.T @ root, z[s].T @ z[t]]])
        total += copies * _inner((rest + rest.T) * np.outer(signs, signs), rest)
        products = np.bincount(units.codes, first.t * second.t, units.count)
        with_itself[:, s, t] = with_itself[:, t, s] = products - own[:, s, t]
    return total - float(variance_of(with_itself))


def _with_extreme_units(
    units: AbsorbedUnits, extreme: list[int], test: Array, sums: list[_Sums], changes: Array
) -> Moments:
    """What the pairs with an extreme unit add, from the definition of L."""
    mean, variance = np.zeros((len(test), len(test))), np.zeros(())
    maps = {g: units.solved.step_maps[g] @ (test + changes[g]).T for g in extreme}
    others: Ints = np.delete(np.arange(units.count), extreme)
    for g, own in maps.items():
        pairs = changes[g] @ changes.swapaxes(1, 2)
        pairs -= np.stack([units.sum_by_unit(own, each.t) for each in sums], axis=2)
        for h, other in maps.items():
            pairs[h] += own.T @ other
        mean += pairs[g]
        variance += variance_of(pairs[extreme]) + 2 * variance_of(pairs[others])
    return Moments(mean, variance)
