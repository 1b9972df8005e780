"""Units that are known by their information alone, as those of any likelihood are.

K and a need only each unit's A_g, in place of X_g'X_g. So A_g = F_g'F_g is factorised, and the rows
F_g stand for the unit's rows of a design. Negative eigenvalues of A_g, in the basis in which the
sum of all is the identity, are set to zero.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import Array, Mask, squares
from jackreg.core.estimable import Estimable
from jackreg.core.linear.least_squares import solve_by_qr
from jackreg.core.linear.units import GroupUnits, Units
from jackreg.core.rows import Rows
from jackreg.errors import JackknifeError

#: A unit holds nothing of a direction in which it has less than this share of its own largest.
_NOTHING = 1e-9


class Information(NamedTuple):
    """Some units, and the matrix that takes a contrast's coordinates to theirs."""

    units: Units
    mapping: Array


class _InformedUnits(GroupUnits):
    """`coefficients` has the coordinates of each coefficient in the basis of these units."""

    coefficients: Array

    @cached_property
    def _directions(self) -> Array:
        lengths = np.sqrt(squares(self.coefficients))[:, None]
        return np.asarray(self.coefficients / np.where(lengths > 0, lengths, np.nan))


def _whitening(total: Array) -> Array:
    """W, for which W' total W is the identity."""
    try:
        if np.isfinite(total).all():
            return np.linalg.inv(np.linalg.cholesky(total)).T
    except np.linalg.LinAlgError:
        pass
    raise JackknifeError(
        "The information of this fit is singular or undefined at its estimate, so there is no K "
        "and no a. A parameter may be on its boundary. Use 'jk-balanced', or a simpler model."
    )


def from_information(grams: Array, estimable: Estimable, is_structural: Mask) -> Information:
    """`grams` is units x rank x rank, in the coordinates of `estimable`.

    The lost directions that are `is_structural` belong to their owners alone. What the others seem
    to hold of them is the error of differences, and is taken out.
    """
    grams = (grams + grams.swapaxes(1, 2)) / 2
    white = _whitening(grams.sum(axis=0))
    values, vectors = np.linalg.eigh(white.T @ grams @ white)
    roots = vectors.swapaxes(1, 2) * np.sqrt(np.maximum(values, 0))[:, :, None]
    lost, owners = (
        estimable.lost[is_structural] @ np.linalg.inv(white).T,
        estimable.owners[is_structural],
    )
    holders = np.unique(owners)
    for members in [np.delete(np.arange(len(grams)), holders), *holders[:, None]]:
        others = np.linalg.qr(lost[~np.isin(owners, members)].T)[0]
        roots[members] -= roots[members] @ others @ others.T
    # Each unit keeps its largest row, even if that is zero.
    kept = values > _NOTHING * values[:, -1:]
    kept[:, -1] = True
    rows = roots[kept]
    again = _whitening(rows.T @ rows)
    design = Rows(rows @ again, np.zeros(len(rows)), codes=np.nonzero(kept)[0])
    units = _InformedUnits(design, solve_by_qr(design), len(grams))
    mapping = white @ again @ units.solution.basis
    units.coefficients = estimable.basis @ mapping
    return Information(units, mapping)
