"""What the first stages say about the strength of the excluded instruments."""

from typing import NamedTuple

import numpy as np

from jackreg.core.arrays import TINY, Array, squares, triangle
from jackreg.core.instrumental.regression import Regression
from jackreg.core.linear.least_squares import Solution


class Conditional(NamedTuple):
    """A first stage for what the other endogenous regressors leave of one.

    Attributes
    ----------
    response : that regressor, less its two-stage fit on the others
    contrasts : the combinations of the coefficients that the others' first stages do not use up
    """

    response: Array
    contrasts: Array


def usual_f(fit: Solution, contrasts: Array) -> float:
    """The F that assumes independent errors of equal variance, for standardised contrasts."""
    if fit.is_exact:
        return np.inf
    return float(squares(contrasts @ fit.params)) / len(contrasts) / fit.sigma**2


class Strength:
    """The first stages, whose last `count` columns are independent excluded instruments.

    Attributes
    ----------
    contrasts : count x coefficients: combinations of the instruments' coefficients that have
        independent estimates of equal variance, under the usual assumptions
    fitted : endogenous regressors x count: those combinations in each first stage
    """

    def __init__(self, first: list[Regression], count: int) -> None:
        self.first = first
        basis = first[0].solution.basis
        self.contrasts: Array = np.zeros((count, len(basis)))
        self.contrasts[:, -count:] = np.linalg.inv(triangle(basis[-count:].T)).T
        self.fitted = np.array([self.contrasts @ each.solution.params for each in first])

    def partial_rsquared(self, j: int) -> float:
        explained = float(squares(self.fitted[j]))
        return explained / (explained + self.first[j].solution.ssr)

    def conditional(self, j: int) -> Conditional:
        """Sanderson and Windmeijer's regression, which has a restriction less for each other."""
        others = np.delete(np.arange(len(self.first)), j)
        lengths = np.sqrt(squares(self.fitted[others])) + TINY
        rotation, upper = np.linalg.qr(self.fitted[others].T / lengths, mode="complete")
        used, free = np.split(rotation.T, [len(others)])
        slopes = np.linalg.solve(upper[: len(others)], used @ self.fitted[j]) / lengths
        explained = np.column_stack([self.first[i].rows.y for i in others]) @ slopes
        return Conditional(self.first[j].rows.y - explained, free @ self.contrasts)
