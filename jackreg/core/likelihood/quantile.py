"""Quantile regression, solved exactly as a linear programme."""

import numpy as np
from scipy import optimize

from jackreg.core.arrays import Array, Ints, Mask
from jackreg.core.likelihood.curvature import sum_of_products
from jackreg.core.likelihood.estimator import (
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

#: The programme's tolerances, for residuals whose typical size is 1.
_TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
#: Residuals are cut off at this many times their typical size. Only their signs matter there.
_FAR = 1e9
#: A row lies on the exact fit if its residual is below these shares of the typical residual, and
#: of the terms that it is the difference of.
_TIED, _ROUNDING = 1e-8, 1e-13


def _typical(sizes: Array) -> float:
    return float(max(np.median(sizes), sizes.mean() / _FAR**0.5))


class QuantileEstimator(Estimator):
    """Minimises the sum of q r for positive residuals r, and of (q - 1) r for negative ones."""

    def __init__(self, x: Array, y: Array, quantile: float, params: Array) -> None:
        self._x, self._quantile, self._start = x, quantile, params
        self.rows, self._resid = len(y), y - x @ params
        self._design = solve(Rows(x, self._resid))
        # A fit passes through as many rows as it has coefficients.
        self._spread = _typical(np.sort(np.abs(self._resid))[self._design.rank :]) or 1
        every = np.ones(len(y), dtype=bool)
        self.full = self.fit(every)
        # Tied responses put many more rows on it, whose residuals are only the error of `params`.
        sizes = np.abs(y - x @ self.full.params)
        terms = np.abs(y) + np.abs(x) @ np.abs(self.full.params)
        untied = sizes[sizes > _TIED * self._spread + _ROUNDING * terms]
        self._spread = _typical(untied if len(untied) else terms) or 1
        design = joined_design([Block(0, x)], len(params), every)
        self.solution = along(design, design.basis * self._spread)
        # The minimum need not be unique, so a fit is also right if its loss is the least.
        excess = self._loss(self._resid) - self._loss(y - x @ self.full.params)
        by_loss = np.sqrt(max(excess, 0) / self._spread)
        self.distance = min(distance(self.solution, self.full.params - params), by_loss)

    def information(self, codes: Ints, params: Array, axes: Array) -> Array:
        x = self._x @ axes
        return sum_of_products(codes, int(codes.max()) + 1, x, x)

    def _loss(self, resid: Array) -> float:
        return float(resid @ (self._quantile - (resid < 0)))

    def fit(self, keep: Mask) -> SubsetFit:
        """The coefficients are the multipliers of the dual: max r'a, X'a = 0, q - 1 <= a <= q."""
        rows = Coordinates.of_remainder(self._x[keep], self._design)
        count, rank = rows.q.shape
        if not rank:
            return SubsetFit.failed(self._start, "")
        answer = optimize.linprog(
            -np.clip(self._resid[keep] / self._spread, -_FAR, _FAR),
            A_eq=rows.q.T * count**0.5,
            b_eq=np.zeros(rank),
            bounds=(self._quantile - 1, self._quantile),
            method="highs-ipm",
            options={"presolve": False, **_TOLERANCES},
        )
        if not answer.success:
            return SubsetFit.failed(self._start)
        step = -answer.eqlin.marginals * count**0.5 * self._spread
        basis = self._design.basis
        return SubsetFit(self._start + basis @ rows.embedding @ step, rows.lost @ basis.T)
