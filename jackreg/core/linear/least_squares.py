"""Least squares by the cheapest factorisation that is as accurate as Householder QR.

With k the condition number of the design once its columns have unit length:

- k <= 8: Cholesky of X'X, in one pass.
- k <= 100,000, or a nearly exact fit: a second Cholesky step on the nearly orthonormal
  columns, which also refines the estimate (CholeskyQR2).
- Otherwise, for small data and on a cluster: a tall-skinny Householder QR.

Q is never stored; each block gets its rows as X W. Above k = 1,000 the rounding of W itself would
bend Q, so there a small second factor is measured and applied after it.

A design with extreme rows is solved again, after an elimination that isolates them.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from jackreg.core.arrays import EPS, SMALL, Array, squares, stack_triangles, triangle
from jackreg.core.estimable import Estimable
from jackreg.core.linear.extreme_rows import (
    Elimination,
    LogSizes,
    find_elimination,
    plainly_ordinary,
)
from jackreg.core.rows import Block, Changed, Rows, Source, add
from jackreg.errors import JackknifeError

_ONE_STEP, _STAGED, _TWO_STEPS = 8.0, 1e3, 1e5


class NonFiniteError(JackknifeError):
    """The data hold NaN or infinity. A caller that knows the labels says where."""


class ZeroDesignError(JackknifeError):
    """Every column of the design is zero."""


class Refinement(NamedTuple):
    """The basis in two factors, whose product would lose digits.

    Q is (X @ first) @ second, and the residuals are (y - X @ start) - Q @ step.
    """

    first: Array
    second: Array
    start: Array
    step: Array


@dataclass
class Solution:
    """A least-squares fit, without its rows.

    Attributes
    ----------
    params : the estimate; the one of least norm if columns are aliased
    estimable : holds the basis W, for which Q = X W is orthonormal
    factor : rank x p, with X = Q @ factor
    ssr : the residual sum of squares
    condition : the condition number of X with unit columns, aliased directions aside
    refinement : given if the design is ill-conditioned
    elimination : isolates the extreme rows, if there are any; `condition` and `refinement`
        then belong to the rows that it gives
    """

    params: Array
    estimable: Estimable
    factor: Array
    ssr: float
    nobs: int
    condition: float
    refinement: Refinement | None = None
    elimination: Elimination | None = None

    def project(self, x: Array, y: Array) -> tuple[Array, Array]:
        """These rows of Q, as the columns of a rank x rows array, and their residuals."""
        if self.refinement is None:
            return self.basis.T @ x.T, y - x @ self.params
        if self.elimination is not None:
            x, y = self.elimination.apply(x, y)
        first, second, start, step = self.refinement
        q = second.T @ (first.T @ x.T)
        return q, y - x @ start - step @ q

    @property
    def basis(self) -> Array:
        return self.estimable.basis

    @property
    def rank(self) -> int:
        return len(self.factor)

    @property
    def lengths(self) -> Array:
        """The lengths of X's columns, extreme rows included."""
        return np.sqrt(squares(self.factor.T))

    @property
    def sigma(self) -> float:
        return math.sqrt(self.ssr / max(self.nobs - self.rank, 1))

    @property
    def resolution(self) -> float:
        """The length below which an image of a unit vector under Q is rounding error."""
        return _resolution(self.condition)

    @property
    def is_well_conditioned(self) -> bool:
        """Whether lost rank can be told from a nearly singular deletion without a refit."""
        return self.elimination is None and self.condition <= _STAGED

    @property
    def rounding(self) -> float:
        """The size of a residual that is rounding error alone."""
        return 16 * EPS * float(np.abs(self.params) @ self.estimable.scale) / math.sqrt(self.nobs)

    @property
    def is_exact(self) -> bool:
        return self.sigma <= self.rounding


def _resolution(condition: float) -> float:
    return min(1e3 * EPS * max(condition, 64), 1e-3)


def solve(source: Source) -> Solution:
    """Fit rows that are in memory, or any other source of blocks."""
    if isinstance(source, Rows):
        fit = _solve_in_memory(source)
        small = source.x.size <= SMALL and source.root_weights is None
        if small and plainly_ordinary(source.x, fit.estimable.scale):
            return fit
        sizes = LogSizes.of(source.x, source.root_weights)
    else:
        reduced, logs = source.reduce(_triangle_and_sizes, _merge_triangles_and_sizes)
        fit, sizes = _from_reduction(source, *reduced), LogSizes(*logs)
    elimination = find_elimination(source) if sizes.suspect(fit.estimable.scale) else None
    if elimination is None:
        return fit
    return _in_given_columns(solve_by_qr(Changed(source, elimination.on_block)), elimination)


def _solve_in_memory(rows: Rows) -> Solution:
    if rows.x.size > SMALL:
        with np.errstate(all="ignore"):
            solution = _by_cholesky(rows)
        if solution is not None:
            return solution
    return solve_by_qr(rows)


def _in_given_columns(fit: Solution, elimination: Elimination) -> Solution:
    """Translate the fit of the eliminated rows back to the user's coefficients."""
    forward, inverse, offset = elimination.matrices()
    basis: Array = forward @ fit.basis
    params: Array = forward @ fit.params + offset
    scale, aliased = elimination.lengths, fit.estimable.aliased
    if len(aliased):
        aliased = np.linalg.qr(forward @ (aliased / fit.estimable.scale).T * scale[:, None])[0].T
        _clear_unaliased(aliased, fit.estimable.tolerance)
        basis, params = _least_norm(basis, aliased / scale), _least_norm(params, aliased / scale)
    return replace(
        fit,
        params=params,
        estimable=replace(fit.estimable, basis=basis, scale=scale, aliased=aliased),
        factor=fit.factor @ inverse,
        refinement=fit.refinement
        or Refinement(fit.basis, np.eye(fit.rank), fit.params, np.zeros(fit.rank)),
        elimination=elimination,
    )


def solve_by_qr(source: Source) -> Solution:
    """Fit by a tall-skinny QR reduction of [X y], in one pass."""
    return _from_reduction(source, *source.reduce(_block_triangle, _merge_triangles))


def _from_reduction(source: Source, upper: Array, nobs: int) -> Solution:
    if not math.isfinite(np.add.reduce(upper, axis=None)):
        raise NonFiniteError("The data hold missing or infinite values. Remove those rows.")
    p = upper.shape[1] - 1
    if len(upper) <= p:
        upper = np.vstack([upper, np.zeros((p + 1 - len(upper), p + 1))])
    if (length := abs(float(upper[p, p]))) and not 1e-140 < length < 1e140:
        raise JackknifeError(
            f"The residuals have length {length:.1e}, whose square is beyond floating point. "
            "Rescale the response."
        )
    fit = _from_triangle(upper[:p, :p], upper[:p, p], length**2, nobs)
    if fit.condition <= _STAGED:
        return fit
    upper, effects, _ = _cholesky(*source.reduce(partial(_refined_products, fit)))
    refinement = _refinement(fit, upper, effects)
    estimable = replace(fit.estimable, basis=fit.basis @ refinement.second)
    return replace(fit, estimable=estimable, factor=upper @ fit.factor, refinement=refinement)


def _refinement(first: Solution, upper: Array, effects: Array) -> Refinement:
    return Refinement(first.basis, np.linalg.inv(upper), first.params, effects)


def _block_triangle(block: Block) -> tuple[Array, int]:
    return triangle(np.concatenate([block.x, block.y[:, None]], axis=1)), len(block.y)


def _merge_triangles(left: tuple[Array, int], right: tuple[Array, int]) -> tuple[Array, int]:
    return stack_triangles(left[0], right[0]), left[1] + right[1]


_Surveyed = tuple[tuple[Array, int], tuple[Array, Array]]


def _triangle_and_sizes(block: Block) -> _Surveyed:
    with np.errstate(invalid="ignore"):  # The triangle reports values that are not finite.
        return _block_triangle(block), LogSizes.of(block.x)


def _merge_triangles_and_sizes(left: _Surveyed, right: _Surveyed) -> _Surveyed:
    return _merge_triangles(left[0], right[0]), add(left[1], right[1])


def _products(block: Block) -> tuple[Array, Array, float]:
    return block.x.T @ block.x, block.y @ block.x, float(block.y @ block.y)


def _refined_products(first: Solution, block: Block) -> tuple[Array, Array, float]:
    q, resid = first.project(block.x, block.y)
    return q @ q.T, q @ resid, float(resid @ resid)


def _cholesky(gram: Array, moment: Array, total: float) -> tuple[Array, Array, float]:
    lower = np.linalg.cholesky(gram)
    effects = np.linalg.solve(lower, moment)
    return lower.T, effects, max(total - float(effects @ effects), 0.0)


def _by_cholesky(rows: Rows) -> Solution | None:
    gram, moment, total = rows.reduce(_products)
    if not (np.isfinite(gram.trace() + total) and min(gram.diagonal().min(), total) > 1e-250):
        return None
    try:
        first = _from_triangle(*_cholesky(gram, moment, total), len(rows))
    except np.linalg.LinAlgError:
        return None
    if first.rank < len(gram) or first.condition > _TWO_STEPS:
        return None
    if first.condition <= _ONE_STEP and first.ssr > 1e-4 * total:
        return first
    upper, effects, ssr = _cholesky(*rows.reduce(partial(_refined_products, first)))
    fit = _from_triangle(upper @ first.factor, effects, ssr, len(rows), first.params)
    return (
        fit
        if fit.condition <= _STAGED
        else replace(fit, refinement=_refinement(first, upper, effects))
    )


def _conditioning(upper: Array, scale: Array, basis: Array | None, nobs: int) -> tuple[int, float]:
    """The rank, and the condition number; for small, harmless data, a cheaper bound on it."""
    p = len(upper)
    if basis is not None and nobs * p <= SMALL:
        scaled = basis * scale[:, None]
        if (bound := math.sqrt(p * np.vdot(scaled, scaled))) <= _STAGED:
            return p, bound
    values = np.linalg.svd(upper / scale, compute_uv=False)
    rank = int(np.sum(values > 16 * max(p, 32) * EPS * values[0]))
    if rank == 0:
        raise ZeroDesignError("Every column of the design is zero. Give at least one regressor.")
    return rank, float(values[0] / values[rank - 1])


def _from_triangle(
    upper: Array, effects: Array, ssr: float, nobs: int, start: Array | None = None
) -> Solution:
    p, scale = len(upper), np.hypot.reduce(upper, axis=0, initial=0.0)
    basis, zero_pivot = lapack.dtrtri(upper)
    if zero_pivot:
        scale[scale == 0] = 1
    rank, condition = _conditioning(upper, scale, None if zero_pivot else basis, nobs)
    tolerance = max(_resolution(condition), 1e-9)
    if rank == p:
        factor, aliased, params = upper, np.empty((0, p)), lapack.dtrtrs(upper, effects)[0]
        if start is not None:
            params += start
    else:
        aliased = np.linalg.svd(upper / scale)[2][rank:]
        _clear_unaliased(aliased, tolerance)
        # The independent columns keep their order, and with it the extreme rows keep their axes.
        kept = np.sort(linalg.qr(aliased, mode="r", pivoting=True)[1][p - rank :])
        turn, independent = np.linalg.qr(upper[:, kept], mode="complete")
        basis = np.zeros((p, rank))
        basis[kept] = lapack.dtrtri(independent[:rank])[0]
        basis, effects = _least_norm(basis, aliased / scale), turn.T @ effects
        factor = turn[:, :rank].T @ upper
        factor[:, kept] = independent[:rank]
        params, ssr = basis @ effects[:rank], ssr + float(squares(effects[rank:]))
    estimable = Estimable(basis, scale, aliased, np.zeros((0, rank)), np.zeros(0, int), tolerance)
    return Solution(params, estimable, factor, ssr, nobs, condition)


def _clear_unaliased(aliased: Array, tolerance: float) -> None:
    """Rounding error in a column that is not aliased would leak into its coefficient."""
    aliased[:, np.sqrt(squares(aliased.T)) <= tolerance] = 0


def _least_norm(coefficients: Array, null: Array) -> Array:
    """The coefficients, or each column of them, less their part along the rows of `null`."""
    directions = (null / np.abs(null).max(axis=1, keepdims=True)).T
    along = np.linalg.lstsq(directions, coefficients, rcond=None)[0]
    return np.asarray(coefficients - directions @ along)


def orthonormal(rows: Rows, solution: Solution) -> tuple[Array, Array]:
    """Q, n x rank, and the residuals."""
    q, resid = np.empty((len(rows), solution.rank)), np.empty(len(rows))
    for block in rows.blocks():
        span = slice(block.first - rows.first, block.first - rows.first + len(block.y))
        q.T[:, span], resid[span] = solution.project(block.x, block.y)
    return q, resid


def spans_constant(x: Array) -> bool:
    """Whether some combination of the columns is a column of ones."""
    sample = x[:: max(len(x) // (4 * x.shape[1] + 64), 1)]
    for part in (sample, x):
        if not (np.isfinite(part).all() and part.any()):
            return False
        fit = solve(Rows(part, np.ones(len(part))))
        if np.sqrt(fit.ssr / len(part)) > max(fit.rounding, 1e-12):
            return False
    return True
