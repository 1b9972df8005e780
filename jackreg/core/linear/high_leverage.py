"""Units that hold nearly all the information on some direction.

For them 1 - leverage cancels, so it is measured on the other rows instead. Where even that cannot
tell a deletion that loses rank from one that is merely extreme, the other rows are refitted.
Leverages sum to the rank, so there are at most about that many such units.

No pass relies on a row's position, which a cluster may change from one pass to the next.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import EPS, Array, Ints, Mask, squares, stack_triangles, triangle
from jackreg.core.linear.batches import Spectrum
from jackreg.core.linear.least_squares import Solution
from jackreg.core.linear.remainder import Remainder, directions_of, refit_remainder
from jackreg.core.rows import EXTREME, Block, Changed, Source

#: A unit is heavy when its leverage is above this.
HEAVY = 0.999
#: An update is used when it leaves the deletion this relative error at most.
_UPDATE_ERROR = 1e-8
#: Outside a unit, a column this small, both beside the unit's part and as it stands, is what
#: rounding has left of zeros, as when a constant is demeaned.
_ROUNDOFF_SHARE, _ROUNDOFF_SIZE = 1e-13, 1e-10
#: At most one row can hold more than this share of a direction.
MAJORITY = 0.5
#: An eigenvalue below this share of the largest is within the eigensolver's rounding error.
_EIGENVALUE_ROUNDING = 64 * EPS


@dataclass(frozen=True)
class HeavyUnit:
    """The deletion of one heavy unit, in coordinates. M = I - Q_g'Q_g is what the others hold.

    Attributes
    ----------
    step : the move of the estimate; its part along `lost` means nothing
    one_minus_w : the least eigenvalue of M; 1 - leverage for a row
    inflation_root : a root of the inflation M^-1 - I, away from `lost`; or, if `refitted`, a
        root of M^-1 itself
    lost : orthonormal directions about which the other units say nothing
    null_projection : takes an estimate's coordinates to the amount of each `lost` direction that
        the Moore-Penrose solution removes
    null : `Estimable.null` for `lost`
    direction : where the unit holds most; for a row it is along q, and so identifies the row
    step_root : for each of several refitted units, the step as a map of the responses, written in
        one orthonormal frame for all of them
    """

    unit: int
    step: Array
    one_minus_w: float
    inflation_root: Array
    lost: Array
    null_projection: Array
    null: Array | None = None
    direction: Array | None = None
    refitted: bool = False
    step_root: Array | None = None

    @property
    def singular(self) -> bool:
        return len(self.lost) > 0

    def inflations(self, vectors: Array) -> Array:
        """(M^-1 - I) v for each row v that the other units can estimate."""
        products = (vectors @ self.inflation_root.T) @ self.inflation_root
        return products - vectors if self.refitted else products

    def least_norm_step(self, solution: Solution) -> Array:
        """The step to the Moore-Penrose solution, which Hansen's jackknife uses."""
        landing = solution.factor @ solution.params + self.step
        return self.step - (self.null_projection @ landing) @ self.lost


def rows_of(directions: Array, q: Array) -> Mask:
    """Heavy rows x the columns of `q`: which is which. No other row holds half of a direction."""
    return np.asarray(np.square(directions @ q) > MAJORITY)


def directions_of_rows(heavy: list[HeavyUnit], rank: int) -> Array:
    return np.reshape([unit.direction for unit in heavy], (len(heavy), rank))


@dataclass(frozen=True)
class _Members:
    """Finds the rows of some heavy units in a block: by their codes, or by their directions."""

    solution: Solution
    units: Ints
    directions: Array

    def __call__(self, block: Block, q: Array | None = None) -> Mask:
        if block.codes is not None:
            return np.asarray(self.units[:, None] == block.codes)
        q = self.solution.project(block.x, block.y)[0] if q is None else q
        return rows_of(self.directions, q)

    def take(self, which: list[int]) -> "_Members":
        return _Members(self.solution, self.units[which], self.directions[which])


class _Elsewhere(NamedTuple):
    """What the other rows hold: Q'Q and Q'R along some directions, and each column's squares."""

    gram: Array
    score: Array
    column_squares: Array


def _elsewhere(members: _Members, directions: Array, owners: Ints, block: Block) -> _Elsewhere:
    q, resid = members.solution.project(block.x, block.y)
    outside = ~members(block, q)
    image = (directions @ q) * outside[owners]
    return _Elsewhere(image @ image.T, image @ resid, outside.astype(float) @ np.square(block.x))


def _unit_length(vectors: Array) -> Array:
    return np.asarray(vectors / np.sqrt(squares(vectors))[:, None])


def resolve(source: Source, solution: Solution, spectra: list[Spectrum]) -> list[HeavyUnit]:
    """Solve the deletions of the heavy units, with more passes over the rows if need be."""
    if not spectra:
        return []
    spectra = sorted(spectra, key=lambda spectrum: spectrum.unit)
    leading = _unit_length(
        np.array([each.components[squares(each.components).argmax()] for each in spectra])
    )
    members = _Members(solution, np.array([each.unit for each in spectra]), leading)
    heavy_components = [each.components[squares(each.components) > HEAVY] for each in spectra]
    owners = np.repeat(np.arange(len(spectra)), [len(each) for each in heavy_components])
    directions = _unit_length(np.vstack(heavy_components))
    outside = _Elsewhere(
        np.zeros((0, 0)), np.zeros(0), np.tile(solution.lengths**2, (len(heavy_components), 1))
    )
    if len(owners):
        outside = source.reduce(partial(_elsewhere, members, directions, owners))

    units, refits = [], {}
    for i, spectrum in enumerate(spectra):
        which = np.flatnonzero(owners == i)
        elsewhere = _Elsewhere(
            outside.gram[np.ix_(which, which)], outside.score[which], outside.column_squares[i]
        )
        absent = absent_columns(solution, elsewhere.column_squares)
        unit = _by_update(solution, spectrum, directions[which], elsewhere, absent)
        if unit is None:
            others = Changed(source, partial(_without, members.take([i]), absent))
            refits[i] = refit_remainder(others, solution)
            unit = _by_refit(solution, spectrum.unit, refits[i])
        units.append(replace(unit, direction=leading[i]))
    for i, root in _step_roots(source, members, refits).items():
        units[i] = replace(units[i], step_root=root)
    return units


def absent_columns(solution: Solution, outside_squares: Array) -> Mask:
    """The columns that are zero outside a unit, and not inside it."""
    limit = np.minimum(_ROUNDOFF_SHARE * solution.lengths, _ROUNDOFF_SIZE * solution.nobs**0.5)
    return np.asarray(np.sqrt(outside_squares) < limit)


def _without(members: _Members, absent: Mask, block: Block) -> Block:
    kept = ~members(block)[0]
    return Block(block.x[kept] * ~absent, block.y[kept], block.first, None)


def _by_update(
    solution: Solution, spectrum: Spectrum, directions: Array, elsewhere: _Elsewhere, absent: Mask
) -> HeavyUnit | None:
    """The deletion in closed form, or None if rounding error leaves it in doubt."""
    eigenvalues, rotation = np.linalg.eigh(elsewhere.gram)
    directions, score = rotation.T @ directions, rotation.T @ elsewhere.score
    largest = eigenvalues.max(initial=0)
    kept = eigenvalues > max(solution.resolution**2, _EIGENVALUE_ROUNDING * largest)
    noise = EPS * (solution.condition * np.sqrt(eigenvalues[kept]) + largest)
    if np.any(noise > _UPDATE_ERROR * eigenvalues[kept]):
        return None
    if solution.elimination is not None and np.any(eigenvalues[kept] < EXTREME**-2):
        return None

    lost = directions[~kept]
    dwarfed = (np.sqrt(elsewhere.column_squares) * EXTREME < solution.lengths) & ~absent
    if len(lost) == np.count_nonzero(absent) and not solution.estimable.is_aliased()[absent].any():
        null = np.eye(len(absent))[absent]
        lost, exact_null = directions_of(null, solution), null
    elif solution.is_well_conditioned and not dwarfed.any():
        null = (lost @ solution.basis.T) * solution.estimable.affected(lost)
        exact_null = np.zeros_like(null)
    elif not len(lost):
        null = exact_null = np.zeros((0, len(absent)))
    else:
        return None

    leverages = squares(spectrum.components)
    light = leverages <= HEAVY
    one_minus_w = 1 - leverages[light]
    step = (score[kept] / eigenvalues[kept]) @ directions[kept] - (
        1 / one_minus_w
    ) @ spectrum.scores[light]
    inflation_root = np.vstack(
        [
            spectrum.components[light] / np.sqrt(one_minus_w)[:, None],
            directions[kept] * np.sqrt(1 / eigenvalues[kept] - 1)[:, None],
        ]
    )
    least = float(np.concatenate([one_minus_w, np.where(kept, eigenvalues, 0)]).min())
    projection = null_projection(solution, lost, null)
    return HeavyUnit(spectrum.unit, step, least, inflation_root, lost, projection, exact_null)


def _by_refit(solution: Solution, unit: int, remainder: Remainder) -> HeavyUnit:
    lost, null, root = remainder.lost, remainder.null, remainder.embedding.T
    one_minus_w = 0.0 if len(lost) else float(np.linalg.norm(root, 2) ** -2)
    projection = null_projection(solution, lost, null)
    return HeavyUnit(unit, remainder.step, one_minus_w, root, lost, projection, null, refitted=True)


def null_projection(solution: Solution, lost: Array, null: Array) -> Array:
    """Takes coordinates to the part of their coefficients that lies along `null`, as `lost`."""
    if not len(lost):
        return lost
    whole = solution.estimable
    spanning = _unit_length(np.vstack([null, whole.aliased / whole.scale]))
    along = np.linalg.pinv(spanning.T)[: len(null)] @ solution.basis
    return np.asarray(lost @ (solution.factor @ spanning[: len(null)].T) @ along)


def _step_roots(
    source: Source, members: _Members, refits: dict[int, Remainder]
) -> dict[int, Array]:
    """`HeavyUnit.step_root` by its definition, since products of huge inflations would cancel."""
    if len(refits) < 2:
        return {}
    kernel = partial(_step_maps, members.take(list(refits)), list(refits.values()))
    roots = np.hsplit(source.reduce(kernel, stack_triangles), len(refits))
    return dict(zip(refits, roots, strict=True))


def _step_maps(members: _Members, refits: list[Remainder], block: Block) -> Array:
    """The triangle of a table with a row per response: how it moves each deletion's step."""
    q = members.solution.project(block.x, block.y)[0]
    maps = []
    for inside, remainder in zip(members(block, q), refits, strict=True):
        step_map = -q
        if remainder.fit is not None:
            refit_q = remainder.fit.project(block.x[~inside], block.y[~inside])[0]
            step_map[:, ~inside] += remainder.embedding @ refit_q
        maps.append(step_map.T)
    return triangle(np.hstack(maps))
