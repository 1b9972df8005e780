"""Units that hold nearly all the information on some direction.

For them 1 - leverage cancels, so it is measured on the other rows instead. That tells a
deletion that loses rank from one that is merely extreme. Leverages sum to the rank, so there
are at most about that many such units.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from jackreg.core.arrays import EPS, Array, Ints, squares
from jackreg.core.batches import Spectrum
from jackreg.core.least_squares import Solution
from jackreg.core.rows import Block, Source

#: A unit is heavy when its leverage is above this.
HEAVY = 0.999


@dataclass(frozen=True)
class HeavyUnit:
    """The deletion of one heavy unit, in coordinates.

    Attributes
    ----------
    step : the move of the estimate, with no part along `lost`
    room : the least eigenvalue of I - Q_g'Q_g; 1 - leverage for a row
    gain_root : a root of the gain, away from `lost`
    lost : orthonormal directions about which the other units say nothing
    pull : the Moore-Penrose estimate takes pull @ coordinates off along `lost`
    """

    unit: int
    step: Array
    room: float
    gain_root: Array
    lost: Array
    pull: Array

    @property
    def singular(self) -> bool:
        return len(self.lost) > 0

    def least_norm_step(self, solution: Solution) -> Array:
        """The step to the Moore-Penrose solution, which Hansen's jackknife uses."""
        landing = solution.factor @ solution.params + self.step
        return self.step - (self.pull @ landing) @ self.lost


def _elsewhere(
    solution: Solution, directions: Array, owners: Ints, block: Block
) -> tuple[Array, Array]:
    q, resid = solution.project(block.x, block.y)
    image = directions @ q
    image[owners[:, None] == block.units] = 0
    return image @ image.T, image @ resid


def resolve(source: Source, solution: Solution, spectra: list[Spectrum]) -> list[HeavyUnit]:
    """Solve the deletions of the heavy units, with one more pass over the rows if need be."""
    if not spectra:
        return []
    spectra = sorted(spectra, key=lambda spectrum: spectrum.unit)
    tight = [spectrum.atoms[squares(spectrum.atoms) > HEAVY] for spectrum in spectra]
    owners = np.repeat([spectrum.unit for spectrum in spectra], [len(each) for each in tight])
    directions = np.vstack(tight)
    directions /= np.sqrt(squares(directions))[:, None]
    gram: Array = np.zeros((0, 0))
    score: Array = np.zeros(0)
    if len(owners):
        gram, score = source.reduce(partial(_elsewhere, solution, directions, owners))
    units = []
    for spectrum in spectra:
        own = np.flatnonzero(owners == spectrum.unit)
        units.append(
            _solve(solution, spectrum, directions[own], gram[np.ix_(own, own)], score[own])
        )
    return units


def _solve(
    solution: Solution, spectrum: Spectrum, directions: Array, gram: Array, score: Array
) -> HeavyUnit:
    held = squares(spectrum.atoms)
    loose = held <= HEAVY
    room = 1 - held[loose]
    left, turn = np.linalg.eigh(gram)
    directions, score = turn.T @ directions, turn.T @ score
    kept = left > max(solution.resolution**2, 64 * EPS * left.max(initial=0))
    step = (score[kept] / left[kept]) @ directions[kept] - (1 / room) @ spectrum.parts[loose]
    gain_root = np.vstack(
        [
            spectrum.atoms[loose] / np.sqrt(room)[:, None],
            directions[kept] * np.sqrt(1 / left[kept] - 1)[:, None],
        ]
    )
    lost = directions[~kept]
    null = (lost @ solution.basis.T) * solution.estimable.affected(lost)
    pull = np.linalg.lstsq(null.T, solution.basis, rcond=None)[0] if len(lost) else lost
    least = float(np.concatenate([room, left * kept]).min())
    return HeavyUnit(spectrum.unit, step, least, gain_root, lost, pull)
