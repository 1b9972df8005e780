"""Per-row diagnostics of a least-squares fit."""

from dataclasses import dataclass, replace

import numpy as np

from jackreg.core.arrays import Array, squares
from jackreg.core.deletions import Deletions, weighted_offsets
from jackreg.core.estimable import Estimable
from jackreg.core.linear.high_leverage import (
    HEAVY,
    MAJORITY,
    HeavyUnit,
    directions_of_rows,
    rows_of,
)
from jackreg.core.linear.least_squares import Solution, orthonormal
from jackreg.core.rows import Rows

MEASURES = ("resid", "w", "c", "resid_deleted", "student_resid", "cooks_d", "dffits")
#: A deleted sum of squares below this share of the whole has lost four digits to the subtraction.
_CANCELLED = 1e-4


@dataclass(frozen=True)
class RowEffects:
    """What each of some rows does to a fit: all of its rows, or one partition's.

    Attributes
    ----------
    estimable : its owners are positions among these rows
    one_minus_w : 1 - leverage, which is 0 where the deletion loses rank
    resid_deleted : the row's residual from the fit without it, and NaN where that loses rank
    """

    solution: Solution
    estimable: Estimable
    q: Array
    resid: Array
    one_minus_w: Array
    resid_deleted: Array

    @classmethod
    def of(
        cls, rows: Rows, solution: Solution, heavy: list[HeavyUnit], estimable: Estimable
    ) -> "RowEffects":
        q, resid = orthonormal(rows, solution)
        one_minus_w = 1 - squares(q)
        candidates = np.flatnonzero(one_minus_w < 1 - MAJORITY)
        which, found = np.nonzero(
            rows_of(directions_of_rows(heavy, solution.rank), q[candidates].T)
        )
        present, places = [heavy[k] for k in which], candidates[found]
        for unit, i in zip(present, places, strict=True):
            if unit.refitted and not unit.singular:
                # The inflation is q q' / (1 - w), which restores q's tiny coordinates.
                q[i] = unit.inflations(q[i]) * unit.one_minus_w / (1 - unit.one_minus_w)
            one_minus_w[i] = unit.one_minus_w
            resid[i] = -unit.one_minus_w * (unit.step @ q[i]) / (1 - unit.one_minus_w)
        deleted = resid / np.where(one_minus_w > 0, one_minus_w, np.nan)
        renumbered = estimable.owned_by(
            np.array([unit.unit for unit in present], dtype=int), places
        )
        return cls(solution, renumbered, q, resid, one_minus_w, deleted)

    def of_one_copy(self, copies: Array) -> "RowEffects":
        """The effects of one of each row's `copies`, where these are of all of them together."""
        root, several = np.sqrt(copies), copies > 1
        q, resid = self.q / root[:, None], self.resid / root
        one_minus_w = np.where(several, 1 - squares(q), self.one_minus_w)
        deleted = resid / np.where(one_minus_w > 0, one_minus_w, np.nan)
        single = np.flatnonzero(~several)
        solution = replace(self.solution, nobs=round(copies.sum()))
        estimable = self.estimable.owned_by(single, single)
        return RowEffects(solution, estimable, q, resid, one_minus_w, deleted)

    @property
    def leverage(self) -> Array:
        return squares(self.q)

    def hat_column(self, row: int) -> Array:
        return np.asarray(self.q @ self.q[row])

    def _along_rows(self, lengths: Array) -> Array:
        values = (self.q @ self.solution.basis.T) * lengths[:, None]
        return self.estimable.blank(values, np.arange(len(values)))

    def shifts(self) -> Array:
        """b_(i) - b."""
        return self._along_rows(-np.nan_to_num(self.resid_deleted))

    def weighted_offsets(self) -> Array:
        """Q_i - b."""
        return self._along_rows(self.solution.nobs * self.resid)

    def discrepancy(self) -> Array:
        """Hinkley's c (4.1)."""
        return self.solution.nobs * self.leverage * self.resid**2

    def _sigma_deleted(self) -> Array:
        fit = self.solution
        whole = len(self.resid) == fit.nobs
        ssr = float(self.resid @ self.resid) if whole else fit.ssr
        ssr_deleted = ssr - self.resid * np.nan_to_num(self.resid_deleted)
        if whole and fit.nobs > fit.parameters + 1:
            # Beside a gross outlier the subtraction cancels, so sum the other rows instead.
            for i in np.flatnonzero(ssr_deleted < _CANCELLED * ssr):
                others = self.resid + self.hat_column(int(i)) * self.resid_deleted[i]
                ssr_deleted[i] = squares(np.delete(others, i))
        # A deletion that loses rank takes a coefficient with it, and so no degree of freedom.
        df = fit.nobs - fit.parameters - np.where(self.one_minus_w > 0, 1, 0)
        return np.asarray(np.sqrt(np.maximum(ssr_deleted, 0) / np.where(df > 0, df, np.nan)))

    def measures(self) -> Array:
        """The columns in MEASURES, then DFBETAS for each coefficient."""
        fit, leverage = self.solution, self.leverage
        with np.errstate(divide="ignore", invalid="ignore"):
            sigma = self._sigma_deleted()
            student = self.resid_deleted * np.sqrt(self.one_minus_w) / sigma
            cooks = self.resid_deleted**2 * leverage / (fit.parameters * fit.sigma**2)
            dffits = self.resid_deleted * np.sqrt(leverage) / sigma
            dfbetas = -self.shifts() / sigma[:, None] / np.sqrt(squares(fit.basis))
        columns = [self.resid, leverage, self.discrepancy(), self.resid_deleted, student]
        return np.column_stack([*columns, cooks, dffits, dfbetas])


@dataclass(frozen=True)
class RefittedEffects(RowEffects):
    """The rows of a working design, with true deletions in place of that design's own.

    Attributes
    ----------
    steps : those of the `deletions`, in the coordinates of the working design
    scale : the variance of a residual if the model fixes it, and None if it is estimated
    """

    deletions: Deletions
    steps: Array
    scale: float | None

    @classmethod
    def from_working(
        cls, working: RowEffects, deletions: Deletions, steps: Array, scale: float | None
    ) -> "RefittedEffects":
        return cls(**vars(working), deletions=deletions, steps=steps, scale=scale)

    def shifts(self) -> Array:
        return self.deletions.shifts(np.arange(len(self.resid)))

    def weighted_offsets(self) -> Array:
        return weighted_offsets(self.shifts(), self.one_minus_w, self.deletions.copies)

    def measures(self) -> Array:
        fit, leverage = self.solution, self.leverage
        steps = self.steps.copy()
        steps[self.deletions.estimable.owners] = np.nan
        # How far the row pulls its own fitted value, on the scale of its residual.
        pull = -np.einsum("ij,ij->i", self.q, steps)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.scale is None:
                scale, sigma = fit.sigma**2, self._sigma_deleted()
            else:
                scale, sigma = self.scale, np.full(len(pull), self.scale**0.5)
            student = self.resid_deleted * np.sqrt(self.one_minus_w) / sigma
            cooks = squares(steps) / (fit.rank * scale)
            dffits = pull / np.sqrt(np.where(leverage > 0, leverage, np.inf)) / sigma
            dfbetas = -self.shifts() / sigma[:, None] / np.sqrt(squares(fit.basis))
        columns = [self.resid, leverage, self.discrepancy(), self.resid + pull, student]
        return np.column_stack([*columns, cooks, dffits, dfbetas])


# Exact expectations of the variance estimators on a fixed design (Hinkley, section 2).


def expectations(rows: RowEffects, variances: Array) -> tuple[Array, Array, dict[str, Array]]:
    """In coordinates: var(b), the variance of the mean pseudo-value, and each estimator's mean.

    These are (2.5), (2.7) and (2.13), extended to independent errors of any `variances`.
    """
    q = rows.q
    n, rank = q.shape

    def sandwich(left: Array, middle: Array) -> Array:
        return (left.T * middle) @ left

    true = sandwich(q, variances)
    squared_resid = variances * (1 - 2 * squares(q)) + np.sum(q @ true * q, axis=1)
    inflation = np.divide(1, rows.one_minus_w, out=np.zeros(n), where=rows.one_minus_w > 0)
    heavy = np.flatnonzero(rows.one_minus_w < 1 - HEAVY)
    light_inflation = np.where(rows.one_minus_w < 1 - HEAVY, 0, inflation)
    # The steps sum to -drift'e, for errors e.
    drift = q * light_inflation[:, None] - q @ sandwich(q, light_inflation)
    # Near leverage 1 those differences cancel, so take the columns of I - H themselves.
    residual_maker = -q @ q[heavy].T
    residual_maker[heavy, np.arange(len(heavy))] = rows.one_minus_w[heavy]
    squared_resid[heavy] = variances @ np.square(residual_maker)
    drift += (residual_maker * inflation[heavy]) @ q[heavy]
    uncentred = sandwich(q, squared_resid * inflation**2)
    expected = {
        "nonrobust": np.eye(rank) * squared_resid.sum() / (n - rank),
        "jk-balanced": (n - 1) / n * (uncentred - sandwich(drift, variances) / n),
        "jk-weighted": n / (n - rank) * sandwich(q, squared_resid),
        "jk-delete-d": sandwich(q, squared_resid * inflation),
        "jk-adjusted": uncentred,
    }
    return true, sandwich(q + (n - 1) / n * drift, variances), expected
