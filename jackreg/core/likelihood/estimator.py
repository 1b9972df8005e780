"""Deletions for any estimator that can be fitted to some of its rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jackreg.core.arrays import Array, Ints, Mask
from jackreg.core.estimable import Estimable
from jackreg.core.linear.least_squares import Solution, solve
from jackreg.core.refits.problem import NO_CONVERGENCE, Refit
from jackreg.core.rows import Rows
from jackreg.threads import ignoring_warnings

BOUNDARY = "an estimate on the boundary"

#: A parameter depends on a flat direction if one standard error along that moves it by this share
#: of its own. The directions come from differences, so they are not exact.
_DEPENDS = 5e-4


class SubsetFit(NamedTuple):
    """An estimate from some rows.

    Attributes
    ----------
    lost : rows; the directions in which the parameters are not determined
    trouble : why not, if the cause is not lost rank
    scale : the error variance, where some parameters are multiples of it
    """

    params: Array
    lost: Array
    trouble: str = ""
    scale: float = 1.0

    @classmethod
    def failed(cls, params: Array, trouble: str = NO_CONVERGENCE) -> "SubsetFit":
        return cls(params, np.eye(len(params)), trouble)


class Estimator(ABC):
    """A `Problem` that is written as a fit of the rows that are kept, and solved on them all.

    Attributes
    ----------
    solution : gives coordinates of which one unit is about one standard error
    distance : from the user's estimate to `full`, in standard errors
    """

    rows: int
    full: SubsetFit
    solution: Solution
    distance: float
    batch_size = 1
    #: The solution of a saved result, if the refits are to have its coordinates.
    saved: Solution | None = None

    @abstractmethod
    def fit(self, keep: Mask) -> SubsetFit: ...

    @abstractmethod
    def information(self, codes: Ints, params: Array, axes: Array) -> Array:
        """For the rows of each code, their information at `params` along the columns of `axes`."""

    @property
    def q(self) -> Array:
        """No row has a leverage to go by, so `fit` must judge the rank of every sample."""
        return np.zeros((self.rows, 0))

    def solve(self, copies: Array) -> Refit:
        factor = (self.saved or self.solution).factor
        with quietly():
            fit = self.fit(copies > 0)
        step, lost = factor @ (fit.params - self.full.params), np.linalg.qr(factor @ fit.lost.T)[0]
        return Refit(step, lost.T, fit.trouble, scale=fit.scale)

    def solve_many(self, copies: Array) -> list[Refit]:
        return [self.solve(own) for own in copies]


class Block(NamedTuple):
    """A design whose columns multiply the parameters from `start` on.

    Attributes
    ----------
    used : the rows of the data that take part in it, if not all do
    copies : how many of its rows each row of the data has
    """

    start: int
    x: Array
    used: Mask | None = None
    copies: int = 1

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.x.shape[1])


def joined_design(blocks: Sequence[Block], size: int, keep: Mask) -> Solution:
    """Coordinates for `size` parameters: orthonormal ones for a block's, and the rest as is."""
    basis, factor, scale = np.eye(size), np.eye(size), np.ones(size)
    spanned, aliased = np.ones(size, dtype=bool), np.zeros((0, size))
    for block in blocks:
        rows = keep if block.used is None else keep & block.used
        x, span = block.x[np.repeat(rows, block.copies)], block.span
        if not x.any():
            spanned[span], aliased = False, np.vstack([aliased, np.eye(size)[span]])
            continue
        design = solve(Rows(x, np.zeros(len(x))))
        own = slice(span.start, span.start + design.rank)
        basis[span, own], factor[own, span] = design.basis, design.factor
        scale[span], spanned[own.stop : span.stop] = design.estimable.scale, False
        null = np.zeros((len(design.estimable.aliased), size))
        null[:, span] = design.estimable.aliased
        aliased = np.vstack([aliased, null])
    basis, factor = basis[:, spanned], factor[spanned]
    estimable = Estimable(basis, scale, aliased, basis.T[:0] @ basis, np.zeros(0, int), _DEPENDS)
    return Solution(np.zeros(size), estimable, factor, 0.0, int(keep.sum()), 1.0)


def along(design: Solution, axes: Array) -> Solution:
    """The same design, with the columns of `axes`, which span its coordinates, as new ones."""
    factor = np.linalg.solve(design.factor @ axes, design.factor)
    return replace(design, estimable=replace(design.estimable, basis=axes), factor=factor)


def with_aliased(design: Solution, directions: Array) -> Solution:
    """The same design, in which moves along these rows count as none."""
    estimable, across = design.estimable, linalg.null_space(directions @ design.factor.T)
    aliased = np.linalg.qr(np.vstack([estimable.aliased, directions * estimable.scale]).T)[0].T
    basis = design.basis @ across
    estimable = replace(estimable, basis=basis, aliased=aliased, lost=across[:0])
    return replace(design, estimable=estimable, factor=across.T @ design.factor)


def distance(solution: Solution, move: Array) -> float:
    """The most standard errors by which a move changes a parameter that is not aliased."""
    errors = np.linalg.norm(solution.basis, axis=1)
    known = ~solution.estimable.is_aliased()
    return float(np.max(np.abs(move[known]) / errors[known], initial=0))


@contextmanager
def quietly() -> Iterator[None]:
    """Trial points overflow, and models warn of them. A refit that fails is reported instead."""
    with ignoring_warnings(), np.errstate(all="ignore"):
        yield
