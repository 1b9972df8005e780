"""Least squares by the cheapest factorisation that is as accurate as Householder QR.

With k the condition number of the design once its columns have unit length:

- k <= 8: Cholesky of X'X, in one pass. In large data k is that of the centred columns.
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

from jackreg.core.arrays import (
    EPS,
    SMALL,
    WORKSPACE,
    Array,
    gram_of,
    squares,
    stack_triangles,
    triangle,
)
from jackreg.core.estimable import Estimable
from jackreg.core.linear.extreme_rows import (
    Elimination,
    LogSizes,
    find_elimination,
    plainly_ordinary,
)
from jackreg.core.rows import Block, Changed, Rows, Source, add
from jackreg.errors import JackknifeError

#: Up to this condition number, squaring it in X'X costs under two digits.
_ONE_STEP = 8.0
#: Above this condition number, rounding in the basis would bend Q, so it has two factors.
_STAGED = 1e3
#: Up to this condition number, one Cholesky step leaves columns that a second makes orthonormal.
_TWO_STEPS = 1e5
#: A residual sum of squares below this share of y'y has lost four digits to the subtraction.
_NEARLY_EXACT = 1e-4
#: The relative rounding error of a fitted value, as a share of its terms.
_FITTED_ROUNDING = 16 * EPS
#: The resolution for each unit of condition number: a thousand times the rounding error of Q.
_RESOLUTION_PER_CONDITION = 1e3 * EPS
#: A smaller condition number counts as this, since sums over rows round however benign X is.
_LEAST_CONDITION = 64
#: The resolution is never coarser than this, or real directions would pass for rounding error.
_COARSEST_RESOLUTION = 1e-3
#: The resolution errs on the safe side. What must not swallow real values is this much finer.
RESOLUTION_MARGIN = 100
#: A singular value is zero below this share of the largest, times the number of columns.
_RANK_ROUNDING = 16 * EPS
#: Fewer columns count as this many there, since the rows add rounding error too.
_LEAST_COLUMNS = 32
#: A cosine below this counts as zero on any design, since contrasts carry rounding of their own.
_LEAST_TOLERANCE = 1e-9
#: Between these lengths, the residuals' sum of squares is safely within floating point.
_SHORTEST_RESID, _LONGEST_RESID = 1e-140, 1e140
#: A smaller sum of squares may have lost terms to underflow, so QR takes over.
_UNDERFLOW = 1e-250
#: A column of ones that is fitted to within this lies in the span of the design.
_CONSTANT_RESID = 1e-12
#: So many rows a column, and so many more, nearly always show that there is no constant.
_SAMPLED_PER_COLUMN, _SAMPLED_EXTRA = 4, 64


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
    absorbed : the number of effects that were taken out of the rows beforehand
    """

    params: Array
    estimable: Estimable
    factor: Array
    ssr: float
    nobs: int
    condition: float
    refinement: Refinement | None = None
    elimination: Elimination | None = None
    absorbed: int = 0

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
    def parameters(self) -> int:
        """The number of estimable coefficients, absorbed effects included."""
        return self.rank + self.absorbed

    @property
    def lengths(self) -> Array:
        """The lengths of X's columns, extreme rows included."""
        return np.sqrt(squares(self.factor.T))

    @property
    def sigma(self) -> float:
        return math.sqrt(self.ssr / max(self.nobs - self.parameters, 1))

    @property
    def resolution(self) -> float:
        """The length below which an image of a unit vector under Q is rounding error."""
        return _resolution(self.condition)

    @property
    def zero_eigenvalue(self) -> float:
        """The size below which 1 - leverage, or an eigenvalue of part of Q'Q, is lost rank."""
        return self.resolution / RESOLUTION_MARGIN

    @property
    def is_well_conditioned(self) -> bool:
        """Whether lost rank can be told from a nearly singular deletion without a refit."""
        return self.elimination is None and self.condition <= _STAGED

    @property
    def rounding(self) -> float:
        """The size of a residual that is rounding error alone."""
        terms = float(np.abs(self.params) @ self.estimable.scale)
        return _FITTED_ROUNDING * terms / math.sqrt(self.nobs)

    @property
    def is_exact(self) -> bool:
        return self.sigma <= self.rounding


def _resolution(condition: float) -> float:
    return min(_RESOLUTION_PER_CONDITION * max(condition, _LEAST_CONDITION), _COARSEST_RESOLUTION)


def solve(source: Source) -> Solution:
    """Fit rows that are in memory, or any other source of blocks."""
    if isinstance(source, Rows):
        fit = _solve_in_memory(source)
        small = source.x.size <= SMALL and source.root_weights is None
        if small and plainly_ordinary(source.x, fit.estimable.scale):
            return fit
        sizes = LogSizes.of(source.x, source.root_weights)
    else:
        reduced, sizes = source.reduce(_triangle_and_sizes, _merge_triangles_and_sizes)
        fit = _from_reduction(source, *reduced)
    if not sizes.suspect(fit.estimable.scale):
        return fit
    is_benign = fit.rank == len(fit.params) and fit.condition <= _STAGED
    if (elimination := find_elimination(source, is_benign)) is None:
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
    refinement = fit.refinement
    if refinement is None:
        refinement = Refinement(fit.basis, np.eye(fit.rank), fit.params, np.zeros(fit.rank))
    return replace(
        fit,
        params=params,
        estimable=replace(fit.estimable, basis=basis, scale=scale, aliased=aliased),
        factor=fit.factor @ inverse,
        refinement=refinement,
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
    length = abs(float(upper[p, p]))
    if length != 0 and not _SHORTEST_RESID < length < _LONGEST_RESID:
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


class _Triangle(NamedTuple):
    """The triangle of [X y] on some rows, and their number."""

    upper: Array
    nobs: int


class _Surveyed(NamedTuple):
    """One pass's triangle, and the sizes that tell whether to look for extreme rows."""

    reduced: _Triangle
    sizes: LogSizes


def _block_triangle(block: Block) -> _Triangle:
    return _Triangle(triangle(np.concatenate([block.x, block.y[:, None]], axis=1)), len(block.y))


def _merge_triangles(left: _Triangle, right: _Triangle) -> _Triangle:
    return _Triangle(stack_triangles(left.upper, right.upper), left.nobs + right.nobs)


def _triangle_and_sizes(block: Block) -> _Surveyed:
    with np.errstate(invalid="ignore"):  # The triangle reports values that are not finite.
        return _Surveyed(_block_triangle(block), LogSizes.of(block.x))


def _merge_triangles_and_sizes(left: _Surveyed, right: _Surveyed) -> _Surveyed:
    return _Surveyed(_merge_triangles(left.reduced, right.reduced), add(left.sizes, right.sizes))


def _refined_products(first: Solution, block: Block) -> tuple[Array, Array, float]:
    q, resid = first.project(block.x, block.y)
    return q @ q.T, q @ resid, float(resid @ resid)


def _cholesky(gram: Array, moment: Array, total: float) -> tuple[Array, Array, float]:
    lower = np.linalg.cholesky(gram)
    effects = np.linalg.solve(lower, moment)
    return lower.T, effects, max(total - float(effects @ effects), 0.0)


def _by_cholesky(rows: Rows) -> Solution | None:
    centre = Centre.of(rows) if rows.x.size > WORKSPACE else None
    centred = None if centre is None else centre.products(rows)
    gram, moment, total = centred or rows.reduce(Products.of)
    if not (np.isfinite(gram.trace() + total) and min(gram.diagonal().min(), total) > _UNDERFLOW):
        return None
    try:
        upper, effects, ssr = _cholesky(gram, moment, total)
        first = _from_triangle(upper, effects, ssr, len(rows))
    except np.linalg.LinAlgError:
        return None
    accurate = first.condition <= _ONE_STEP and first.ssr > _NEARLY_EXACT * total
    if centre is not None and centred is not None:
        if first.condition > _TWO_STEPS:
            return None
        first = _from_triangle(*centre.undone(upper, effects), ssr, len(rows))
    if first.rank < len(gram) or first.condition > _TWO_STEPS:
        return None
    if accurate and first.condition <= _STAGED:
        return first
    upper, effects, ssr = _cholesky(*rows.reduce(partial(_refined_products, first)))
    fit = _from_triangle(upper @ first.factor, effects, ssr, len(rows), first.params)
    if fit.condition <= _STAGED:
        return fit
    return replace(fit, refinement=_refinement(first, upper, effects))


def _conditioning(upper: Array, scale: Array, basis: Array | None, nobs: int) -> tuple[int, float]:
    """The rank, and the condition number; for small, harmless data, a cheaper bound on it."""
    p = len(upper)
    if basis is not None and nobs * p <= SMALL:
        scaled = basis * scale[:, None]
        if (bound := math.sqrt(p * np.vdot(scaled, scaled))) <= _STAGED:
            return p, bound
    values = np.linalg.svd(upper / scale, compute_uv=False)
    rank = int(np.sum(values > _RANK_ROUNDING * max(p, _LEAST_COLUMNS) * values[0]))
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
    tolerance = max(_resolution(condition), _LEAST_TOLERANCE)
    if rank == p:
        factor, aliased, params = upper, np.empty((0, p)), lapack.dtrtrs(upper, effects)[0]
        if start is not None:
            params += start
    else:
        aliased = np.linalg.svd(upper / scale)[2][rank:]
        _clear_unaliased(aliased, tolerance)
        # The independent columns keep their order, and with it the extreme rows keep their axes.
        kept = np.sort(linalg.qr(aliased, mode="r", pivoting=True)[1][p - rank :])
        rotation, independent = np.linalg.qr(upper[:, kept], mode="complete")
        basis = np.zeros((p, rank))
        basis[kept] = lapack.dtrtri(independent[:rank])[0]
        basis, effects = _least_norm(basis, aliased / scale), rotation.T @ effects
        factor = rotation[:, :rank].T @ upper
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
    sampled_rows = _SAMPLED_PER_COLUMN * x.shape[1] + _SAMPLED_EXTRA
    sample = x[:: max(len(x) // sampled_rows, 1)]
    for part in (sample, x):
        if not (np.isfinite(part).all() and part.any()):
            return False
        fit = solve(Rows(part, np.ones(len(part))))
        if np.sqrt(fit.ssr / len(part)) > max(fit.rounding, _CONSTANT_RESID):
            return False
    return True


# Centring the columns on the way to X'X, which then loses no digits to their means.

#: About this many rows give the means well enough.
_SAMPLED_ROWS = 512
#: Centring pays once the squared means, in units of their spreads, add up to this.
_OFF_CENTRE = 2


class Products(NamedTuple):
    """X'X, X'y and y'y."""

    gram: Array
    moment: Array
    total: float

    @classmethod
    def of(cls, block: Block) -> "Products":
        return cls(gram_of(block.x), block.y @ block.x, float(block.y @ block.y))


class Centre(NamedTuple):
    """Rough means of the columns and the response, and the position and value of the constant."""

    x: Array
    y: float
    constant: int
    value: float

    @classmethod
    def of(cls, rows: Rows) -> "Centre | None":
        """From a sample of the rows. None if it shows no constant, or nothing to gain."""
        step = max(len(rows) // _SAMPLED_ROWS, 1)
        sample = np.column_stack([rows.x[::step], rows.y[::step]])
        fixed = (sample == sample[0]).all(axis=0)
        constants = np.flatnonzero(fixed[:-1] & (sample[0, :-1] != 0))
        means = np.where(fixed, 0, sample.mean(axis=0))
        if len(constants) != 1 or not squares(means / (sample.std(axis=0) + fixed)) > _OFF_CENTRE:
            return None
        return cls(means[:-1], float(means[-1]), int(constants[0]), float(sample[0, constants[0]]))

    def products(self, rows: Rows) -> Products | None:
        """Those of the centred rows, unless the constant turns out not to be one."""
        sums = Products(np.zeros(()), np.zeros(()), 0.0)
        means = self.x[None]
        for block in Rows(rows.x, rows.y).blocks():
            if block.x.flags.c_contiguous and len(means) < len(block.y):
                means = np.tile(self.x, (len(block.y), 1))  # Broadcasting short rows is slow.
            x, y = block.x - means[: len(block.y)], block.y - self.y
            if np.count_nonzero(x[:, self.constant] != self.value):
                return None
            if rows.root_weights is not None:
                root = rows.root_weights[block.first : block.first + len(y)]
                x *= root[:, None]
                y *= root
            sums = add(sums, Products.of(Block(x, y, block.first, None)))
        return sums

    def undone(self, upper: Array, effects: Array) -> tuple[Array, Array]:
        """The triangle and the effects of the rows as given, from those of the centred rows."""
        constant = upper[:, self.constant, None] / self.value
        both = triangle(np.column_stack([upper, effects]) + constant * np.append(self.x, self.y))
        return both[:, :-1], both[:, -1]
