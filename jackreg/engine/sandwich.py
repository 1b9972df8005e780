"""The ordinary clustered covariance, with statsmodels' factors, to compare a jackknife with."""

from collections.abc import Callable

import numpy as np

from jackreg.core.arrays import Array, gram_of
from jackreg.core.linear.least_squares import Solution
from jackreg.core.two_way import three_term
from jackreg.inputs.groups import Groups, TwoWayGroups


def clustered_cov(
    scores: Callable[[Groups], Array],
    groups: Groups,
    nobs: float,
    parameters: int,
    corrected: bool = True,
) -> Array:
    """G / (G - 1) (n - 1) / (n - p) times the sum of squares of the groups' `scores`.

    Each score is already divided by the information. Two-way groups get the three-term sum.
    """

    def one_way(own: Groups) -> Array:
        count = len(own.labels)
        factor = count / (count - 1) * (nobs - 1) / (nobs - parameters)
        return gram_of(scores(own)) * (factor if corrected else 1)

    if isinstance(groups, TwoWayGroups):
        return three_term(*map(one_way, (groups.first, groups.second, groups.cells)))
    return one_way(groups)


def errors_of(cov: Array, solution: Solution) -> Array:
    """From a covariance in coordinates. NaN for an aliased coefficient or a negative variance."""
    variances = np.einsum("ij,ij->i", solution.basis @ cov, solution.basis)
    return np.sqrt(np.where(solution.estimable.is_aliased() | (variances < 0), np.nan, variances))
