"""Deletions, however they were computed, and the ordinary jackknife's formulas on them."""

from dataclasses import dataclass

import numpy as np

from jackreg.core.arrays import Array, Ints, root_with_gaps, sum_by, triangle
from jackreg.core.estimable import Estimable


@dataclass(frozen=True)
class Deletions:
    """How an estimate moves when each unit is deleted.

    Attributes
    ----------
    steps : units x rank, the moves in coordinates; finite even where rank is lost
    copies : how many identical units each row stands for (frequency weights)
    """

    steps: Array
    estimable: Estimable
    copies: Array | None = None

    def kept(self, singular: str) -> Ints:
        """The units that count under a `singular` rule."""
        units = np.arange(len(self.steps))
        return np.delete(units, self.estimable.owners) if singular == "drop" else units

    def copies_of(self, units: Ints) -> Array:
        return np.ones(len(units)) if self.copies is None else self.copies[units]

    def shifts(self, units: Ints) -> Array:
        """Units x coefficients: b_(g) - b, and NaN where b_(g) does not exist."""
        return self.estimable.blank(self.steps[units] @ self.estimable.basis.T, units)


def balanced_root(shifts: Array, copies: Array, center: str = "mean") -> Array:
    """A root of (G-1)/G times the sum of squares of the shifts about their centre."""
    count = copies.sum()
    if center == "mean":
        shifts = shifts - copies @ shifts / count
    return root_with_gaps(shifts * np.sqrt(copies * (count - 1) / count)[:, None])


def balanced_offsets(shifts: Array, copies: Array) -> Array:
    """The pseudo-values G b - (G-1) b_(g), less b."""
    return np.asarray((1 - copies.sum()) * shifts)


def weighted_offsets(shifts: Array, one_minus_w: Array) -> Array:
    """Hinkley's pseudo-values (2.10), less b, for the leverages w."""
    return -len(one_minus_w) * one_minus_w[:, None] * shifts


def weighted_root(offsets: Array, ddof: int) -> Array:
    """A root of Hinkley's V_w (2.12), with the divisor n (n - ddof)."""
    n = len(offsets)
    return triangle((offsets - offsets.mean(axis=0)) / (n * (n - ddof)) ** 0.5)


def third_moment(offsets: Array) -> Array:
    """The third central moment of an estimate, from its pseudo-values less any constant."""
    return np.asarray(np.sum((offsets - offsets.mean(axis=0)) ** 3, axis=0) / len(offsets) ** 3)


def stratified(shifts: Array, strata: Ints) -> tuple[Array, Array]:
    """Jackknife independent samples: each adds its own variance and its own bias.

    Returns a root of the covariance with a row per unit, and the bias.
    """
    sizes = np.bincount(strata)
    means = sum_by(strata, shifts, len(sizes)) / sizes[:, None]
    stratum_size = sizes[strata, None]
    root = (shifts - means[strata]) * np.sqrt((stratum_size - 1) / stratum_size)
    return root, (sizes - 1) @ means
