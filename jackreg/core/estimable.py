"""Which contrasts can be estimated, from all the data and after each deletion."""

from dataclasses import dataclass, replace

import numpy as np

from jackreg.core.arrays import Array, Ints, Mask, squares

#: A contrast involves a null vector if their product is above this share of its terms.
_UNCANCELLED = 1e-6
#: The tolerance where the coordinates are the parameters, so that no factorisation adds error.
_PLAIN_TOLERANCE = 1e-12


@dataclass
class Estimable:
    """The orthonormal coordinates of a design, and the directions missing from it.

    X @ basis has orthonormal columns. A contrast r has the coordinates r @ basis, so decisions
    made on them cannot change when a column is shifted or scaled.

    Attributes
    ----------
    basis : p x rank
    scale : the norms of X's columns
    aliased : orthonormal rows that span the null space of X / scale
    lost : unit vectors, in coordinates, about which some deletion leaves no information
    owners : the unit whose deletion loses each row of `lost`
    tolerance : the cosine below which two directions count as orthogonal
    null : where it is known, for each row of `lost` a combination of the columns that is zero
        without that unit, and else zeros. It finds what depends on a lost direction at an angle
        too fine for `tolerance`, as the dummy of an extreme row does.
    references : the columns of zeros whose coefficients are zero by definition, and not aliased
    """

    basis: Array
    scale: Array
    aliased: Array
    lost: Array
    owners: Ints
    tolerance: float
    null: Array | None = None
    references: Ints | None = None

    @classmethod
    def plain(cls, missing: Mask) -> "Estimable":
        """Coordinates that are the parameters themselves, of which some are `missing`."""
        eye = np.eye(len(missing))
        return cls(
            eye, np.ones(len(eye)), eye[missing], eye[:0], np.zeros(0, int), _PLAIN_TOLERANCE
        )

    @property
    def complete(self) -> bool:
        """Whether every contrast is estimable throughout."""
        return not (len(self.aliased) or len(self.lost))

    def losing(self, lost: Array, owners: Ints, null: Array | None = None) -> "Estimable":
        """The same design, with these lost directions in place of its own."""
        return replace(self, lost=lost, owners=owners, null=null)

    def owned_by(self, units: Ints, numbers: Ints) -> "Estimable":
        """What the increasing `units` lose, with those units renumbered as `numbers`."""
        listed = np.isin(self.owners, units)
        owners = numbers[np.searchsorted(units, self.owners[listed])]
        return self.losing(
            self.lost[listed], owners, None if self.null is None else self.null[listed]
        )

    def intact(self) -> "Estimable":
        """The same design, with no deletion counted against it."""
        return self.losing(self.lost[:0], self.owners[:0])

    def _meets(self, vectors: Array, directions: Array) -> Mask:
        limit = self.tolerance * np.sqrt(squares(vectors))
        return np.asarray(np.abs(directions @ vectors.T) > limit)

    def is_aliased(self, contrasts: Array | None = None) -> Mask:
        """Per contrast (by default, per coefficient): whether even the full data miss it."""
        if not len(self.aliased):
            return np.zeros(len(self.scale if contrasts is None else contrasts), dtype=bool)
        contrasts = np.eye(len(self.scale)) if contrasts is None else contrasts
        scaled = contrasts / self.scale
        if self.references is not None:
            scaled[:, self.references] = 0
        return np.asarray(self._meets(scaled, self.aliased).any(axis=0))

    def needs(self, contrasts: Array | None = None) -> Mask:
        """Lost directions x contrasts (by default, coefficients): whether one needs the other."""
        coordinates = self.basis if contrasts is None else contrasts @ self.basis
        needed = self._meets(coordinates, self.lost)
        if self.null is None:
            return needed
        if contrasts is None:
            return np.asarray(needed | (self.null != 0))
        terms = np.abs(self.null) @ np.abs(contrasts.T)
        return np.asarray(needed | (np.abs(self.null @ contrasts.T) > _UNCANCELLED * terms))

    def affected(self, directions: Array) -> Mask:
        """Per coefficient: whether it depends on any of the directions."""
        return np.asarray(self._meets(self.basis, directions).any(axis=0))

    def is_blocked(self, contrasts: Array | None = None) -> Mask:
        """Per contrast (by default, per coefficient): whether it is aliased or ever lost."""
        if not len(self.lost):
            return self.is_aliased(contrasts)
        return np.asarray(self.is_aliased(contrasts) | self.needs(contrasts).any(axis=0))

    def blank(self, values: Array, units: Ints) -> Array:
        """Set to NaN, in place, what a units x coefficients table cannot know.

        `units` is the increasing list of the units in the table.
        """
        if self.complete:
            return values
        values[:, self.is_aliased()] = np.nan
        listed = self.owned_by(units, np.arange(len(units)))
        direction, column = np.nonzero(listed.needs())
        values[listed.owners[direction], column] = np.nan
        return values
