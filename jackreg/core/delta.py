"""The delta method: a function of the coefficients is treated as the contrast of its gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jackreg.core.arrays import Array, Mask, squares
from jackreg.core.distribution import Distribution, Reference

#: Differences are taken over this share of a standard error.
_STEP = 1e-4
#: Along an axis that no deletion moves, this share of the usual standard error stands in.
_LEAST_WIDTH = 1e-4
#: A function depends on a direction that has this share of its gradient. Differences are not exact.
_DEPENDS = 1e-4


@dataclass(frozen=True)
class Delta:
    """Some functions of the coefficients.

    Attributes
    ----------
    gradients : functions x rank, in coordinates
    unknown : the functions that depend on what is aliased or lost, or that have no gradient
    """

    distribution: Distribution
    gradients: Array
    unknown: Mask

    @classmethod
    def of_contrasts(cls, distribution: Distribution, contrasts: Array) -> "Delta":
        """From exact gradients with respect to the coefficients."""
        unknown = np.asarray(~np.isfinite(contrasts).all(axis=1))
        if unknown.any():
            contrasts = np.where(unknown[:, None], 0, contrasts)
        estimable = distribution.estimable
        gradients = contrasts @ estimable.basis
        return cls(distribution, gradients, unknown | estimable.is_blocked(contrasts))

    @classmethod
    def of_function(
        cls,
        distribution: Distribution,
        function: Callable[[Array], Any],
        params: Array,
        usual_root: Array,
    ) -> "Delta":
        """By central differences, for each value that `function` returns."""
        estimable = distribution.estimable
        widths = np.maximum(
            np.sqrt(squares(distribution.root.T)), _LEAST_WIDTH * np.sqrt(squares(usual_root.T))
        )
        widths[widths == 0] = widths.max() or 1
        axes = (estimable.basis * widths).T
        # An aliased direction has no standard error, so it moves the columns as an axis does.
        length = np.sqrt(squares(axes * estimable.scale)).min()
        moves = np.vstack([axes, length * estimable.aliased / estimable.scale]) * _STEP
        rises = [np.ravel(function(params + move) - function(params - move)) for move in moves]
        slopes = np.column_stack(rises) / (2 * _STEP)
        unknown = ~np.isfinite(slopes).all(axis=1)
        slopes[unknown] = 0
        known, aliased = np.hsplit(slopes, [len(widths)])
        gradients = known / widths
        unknown |= squares(aliased) > _DEPENDS**2 * squares(known)
        share = max(_DEPENDS, estimable.tolerance)
        along_lost = np.abs(gradients @ estimable.lost.T).max(axis=1, initial=0)
        return cls(
            distribution, gradients, unknown | (along_lost**2 > share**2 * squares(gradients))
        )

    def errors(self) -> Array:
        return np.where(self.unknown, np.nan, self.distribution.errors_along(self.gradients))

    def cov(self) -> Array:
        cov = self.distribution.cov_along(self.gradients)
        cov[self.unknown] = cov[:, self.unknown] = np.nan
        return cov

    @cached_property
    def reference(self) -> Reference:
        """K and a. A function with a gradient of zero has none, and needs none."""
        flat, (df, scale) = (
            ~self.gradients.any(axis=1),
            self.distribution.reference_along(self.gradients),
        )
        return Reference(np.where(flat, self.distribution.df, df), np.where(flat, 1.0, scale))
