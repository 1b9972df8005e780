"""The linear mixed model, by its likelihood with the fixed effects and the scale profiled out.

A group's random effects have the covariance scale * L L'. In the entries of L the likelihood is
smooth even where a variance is zero, so a refit can reach that boundary or leave it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from jackreg.core.arrays import Array, Ints, Mask, root_of, triangle
from jackreg.core.likelihood import ascent
from jackreg.core.likelihood.ascent import Maximum, Objective, Surface
from jackreg.core.likelihood.curvature import sum_of_products
from jackreg.core.likelihood.estimator import (
    BOUNDARY,
    Block,
    Estimator,
    SubsetFit,
    along,
    distance,
    joined_design,
)
from jackreg.core.linear.least_squares import solve
from jackreg.core.refits.coordinates import Coordinates
from jackreg.core.rows import Rows

#: A diagonal entry of L is zero below this share of its standard error.
_ZERO = 1e-3
#: The step along a flat direction of L that shows which parameters move with it.
_PROBE = 1e-2
#: Those parameters move by more than this many standard errors for each unit of that step.
_MOVED = 0.05


@dataclass(frozen=True)
class MixedModel:
    """The data of a mixed model.

    Attributes
    ----------
    codes : the group of each row
    z : for each group, the design of its correlated effects and then that of each component
    free : which entries of L are estimated: its lower triangle by rows, and then the components
    """

    x: Array
    y: Array
    codes: Ints
    z: Sequence[Sequence[Array]]
    reml: bool
    free: Mask


class _Profile(NamedTuple):
    """The best fit for a given L. `root` factors the information on `step`, times the scale."""

    loglike: float
    step: Array
    scale: float
    root: Array


class _Groups:
    """The sums over some groups that the likelihood needs, with X made orthonormal."""

    def __init__(self, zz: Array, zw: Array, w: Array, reml: bool) -> None:
        self.zz, self.zw, self.ww, self.reml = zz, zw, w.T @ w, reml
        self.df = len(w) - reml * (w.shape[1] - 1)

    def profile(self, factor: Array) -> _Profile:
        inner = np.linalg.cholesky(factor.T @ self.zz @ factor + np.eye(len(factor)))
        explained = np.linalg.solve(inner, factor.T @ self.zw).reshape(-1, len(self.ww))
        root = np.linalg.cholesky(self.ww - explained.T @ explained).T
        log_det = np.log(np.diagonal(inner, axis1=1, axis2=2)).sum()
        log_det += self.reml * np.log(np.diag(root)[:-1]).sum()
        step = np.linalg.solve(root[:-1, :-1], root[:-1, -1])
        loglike = -log_det - self.df * np.log(root[-1, -1])
        return _Profile(float(loglike), step, root[-1, -1] ** 2 / self.df, root[:-1, :-1])


class MixedEstimator(Estimator):
    """The parameters are the fixed effects, the lower triangle of L L', and the components."""

    def __init__(self, model: MixedModel, params: Array) -> None:
        self._x, self._codes, self._reml, self._free = model.x, model.codes, model.reml, model.free
        self.rows = len(model.y)
        self._stack(model.z)
        fixed, every = model.x.shape[1], np.ones(len(model.y), dtype=bool)
        self._fixed, self._resid = params[:fixed], model.y - model.x @ params[:fixed]
        self._design = solve(Rows(model.x, self._resid))
        self.solution = joined_design([Block(0, model.x)], len(params), every)
        self.full, self.distance = SubsetFit.failed(params), np.inf
        self._start = self._entries(params[fixed:])
        rows, groups = self._remainder(every)
        surface = ascent.with_unit_axes(
            self._surface(groups, np.eye(len(model.free))[:, model.free])
        )
        self._widths = np.linalg.norm(surface.axes, axis=1)
        if (maximum := ascent.by_newton(surface)) is None:
            return
        surface = replace(surface, origin=maximum.point)
        self._start, self._axes = maximum.point, surface.axes @ ascent.whitening(surface)
        self.solution = along(self.solution, self._error_axes(groups))
        self.full = self._as_fit(maximum, rows, groups)
        self.distance = distance(self.solution, self.full.params - params)

    def _stack(self, z: Sequence[Sequence[Array]]) -> None:
        """Pad every group's random design to one width, so that all are solved at once."""
        widths = np.max([[part.shape[1] for part in group] for group in z], axis=0)
        self._correlated, self._repeats = int(widths[0]), widths[1:]
        self._lower = np.tril_indices(self._correlated)
        padded = [
            np.hstack(
                [np.pad(a, [(0, 0), (0, w - a.shape[1])]) for a, w in zip(g, widths, strict=True)]
            )
            for g in z
        ]
        self._zz = np.array([own.T @ own for own in padded])
        by_group = sparse.block_diag([sparse.csr_matrix(own.T) for own in padded], format="csc")
        self._zt = by_group[:, np.argsort(np.argsort(self._codes, kind="stable"))].tocsr()

    def _entries(self, variances: Array) -> Array:
        count = len(self._lower[0])
        cov = np.zeros((self._correlated, self._correlated))
        cov[self._lower] = cov.T[self._lower] = variances[:count]
        factor = triangle(root_of(cov)).T if count else cov
        factor = factor * np.where(np.diag(factor) < 0, -1, 1)
        return np.concatenate([factor[self._lower], np.sqrt(np.maximum(variances[count:], 0))])

    def _split(self, entries: Array) -> tuple[Array, Array]:
        factor, count = np.zeros((self._correlated, self._correlated)), len(self._lower[0])
        factor[self._lower] = entries[:count]
        return factor, entries[count:]

    def _factor(self, entries: Array) -> Array:
        own, components = self._split(entries)
        factor = np.diag(np.concatenate([np.zeros(len(own)), np.repeat(components, self._repeats)]))
        factor[: len(own), : len(own)] = own
        return factor

    def _variances(self, entries: Array) -> Array:
        factor, components = self._split(entries)
        return np.concatenate([(factor @ factor.T)[self._lower], components**2])

    def _remainder(self, keep: Mask) -> tuple[Coordinates, _Groups]:
        rows = Coordinates.of_remainder(self._x[keep], self._design)
        w = np.zeros((len(keep), rows.q.shape[1] + 1))
        w[keep] = np.column_stack([rows.q, self._resid[keep]])
        kept = np.unique(self._codes[keep])
        zw = (self._zt @ w).reshape(len(self._zz), -1, w.shape[1])
        return rows, _Groups(self._zz[kept], zw[kept], w[keep], self._reml)

    def _surface(self, groups: _Groups, axes: Array) -> Surface:
        def loglike(entries: Array) -> float:
            try:
                return groups.profile(self._factor(entries)).loglike
            except np.linalg.LinAlgError:
                return np.nan

        return Surface(Objective(loglike), self._start, axes)

    def _error_axes(self, groups: _Groups) -> Array:
        """Axes of about one standard error, which a variance of zero has as well."""
        profile = groups.profile(self._factor(self._start))
        rows, _ = self._remainder(np.ones(len(self._x), dtype=bool))
        fixed = self._design.basis @ rows.embedding @ np.linalg.inv(profile.root)
        size = np.abs(self._start)
        errors = self._variances(size + np.linalg.norm(self._axes, axis=1)) - self._variances(size)
        errors = np.where(errors > 0, errors, errors.max(initial=0) or 1)
        return np.asarray(linalg.block_diag(fixed * profile.scale**0.5, np.diag(errors)))

    def information(self, codes: Ints, params: Array, axes: Array) -> Array:
        """X'V^-1 X for the fixed effects, and an equal share of each variance for every unit."""
        fixed, count = len(self._fixed), int(codes.max()) + 1
        x, factor = self._x @ axes[:fixed], self._factor(self._start)
        inner = np.linalg.cholesky(factor.T @ self._zz @ factor + np.eye(len(factor)))
        zx = (self._zt @ x).reshape(len(self._zz), -1, x.shape[1])
        explained = np.linalg.solve(inner, factor.T @ zx).reshape(-1, x.shape[1])
        unit_of_group = np.zeros(len(self._zz), dtype=int)
        unit_of_group[self._codes] = codes
        owners = np.repeat(unit_of_group, len(factor))
        grams = sum_of_products(codes, count, x, x)
        grams -= sum_of_products(owners, count, explained, explained)
        variances = axes[fixed:] / np.linalg.norm(self.solution.basis[fixed:], axis=1)[:, None]
        return np.asarray(grams / self.full.scale + variances.T @ variances / count)

    def fit(self, keep: Mask) -> SubsetFit:
        rows, groups = self._remainder(keep)
        return self._as_fit(ascent.maximise(self._surface(groups, self._axes)), rows, groups)

    def _as_fit(self, maximum: Maximum | None, rows: Coordinates, groups: _Groups) -> SubsetFit:
        if maximum is None:
            return SubsetFit.failed(self.full.params)

        def params_at(entries: Array) -> tuple[Array, float]:
            profile = groups.profile(self._factor(entries))
            fixed = self._fixed + self._design.basis @ rows.embedding @ profile.step
            return np.concatenate([fixed, self._variances(entries)]), profile.scale

        params, scale = params_at(maximum.point)
        on_boundary = np.pad(self._on_boundary(maximum.point), (len(self._fixed), 0))
        unknown, errors = on_boundary.copy(), np.linalg.norm(self.solution.basis, axis=1)
        for direction in maximum.flat:
            moves = params_at(maximum.point + _PROBE * direction)[0] - params
            unknown |= np.abs(moves) > _MOVED * _PROBE * errors
        columns = np.zeros((len(rows.lost), len(params)))
        columns[:, : len(self._fixed)] = rows.lost @ self._design.basis.T
        lost = np.vstack([columns, np.eye(len(params))[unknown]])
        return SubsetFit(params, lost, BOUNDARY if on_boundary.any() else "", scale)

    def _on_boundary(self, entries: Array) -> Mask:
        """Per variance parameter. A singular matrix puts all its estimated entries there."""
        zero = self._free & (np.abs(entries) < _ZERO * self._widths)
        factor, components = self._split(zero)
        count = len(self._lower[0])
        correlated = self._free[:count] & bool(np.diag(factor).any())
        return np.concatenate([correlated, components])
