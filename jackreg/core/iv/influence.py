"""Per-row diagnostics of two-stage least squares."""

from dataclasses import dataclass

import numpy as np

from jackreg.core.arrays import Array, squares
from jackreg.core.deletions import Deletions, weighted_offsets
from jackreg.core.linear.influence import RowEffects

#: A deleted sum of squares below this share of its terms has lost four digits to the subtraction.
_CANCELLED = 1e-4


@dataclass(frozen=True)
class TwoStageEffects(RowEffects):
    """The working design's leverages, with the true deletions and their structural residuals.

    Attributes
    ----------
    working : what each row would do to the working design alone
    regressors : the regressors themselves, in the basis in which `q` holds their fitted values
    effects_leverage : the part of each row's leverage that absorbed effects account for
    """

    working: RowEffects
    deletions: Deletions
    regressors: Array
    effects_leverage: Array

    @classmethod
    def from_working(
        cls, working: RowEffects, deletions: Deletions, regressors: Array, effects_leverage: Array
    ) -> "TwoStageEffects":
        left = np.where(working.one_minus_w > 0, 1 - effects_leverage, np.nan)
        left[deletions.estimable.owners] = np.nan
        deleted = (working.resid - np.einsum("ij,ij->i", regressors, deletions.steps)) / left
        return cls(
            solution=working.solution,
            estimable=working.estimable,
            q=working.q,
            resid=working.resid,
            one_minus_w=working.one_minus_w,
            resid_deleted=deleted,
            working=working,
            deletions=deletions,
            regressors=regressors,
            effects_leverage=effects_leverage,
        )

    @property
    def leverage(self) -> Array:
        return self.working.leverage

    def shifts(self) -> Array:
        return self.deletions.shifts(np.arange(len(self.resid)))

    def weighted_offsets(self) -> Array:
        return weighted_offsets(self.shifts(), self.one_minus_w)

    def _sigma_deleted(self) -> Array:
        fit, x, steps = self.solution, self.regressors, self.deletions.steps
        deleted = np.nan_to_num(self.resid_deleted)
        terms = squares(self.resid) + np.einsum("ij,ij->i", steps @ (x.T @ x), steps)
        ssr = terms - 2 * steps @ (self.resid @ x) - (1 - self.effects_leverage) * deleted**2
        if fit.nobs > fit.parameters + 1:
            for i in np.flatnonzero(ssr < _CANCELLED * terms):
                by_effects = self.working.hat_column(int(i)) - self.q @ self.q[i]
                ssr[i] = squares(np.delete(self.resid - x @ steps[i] + by_effects * deleted[i], i))
        # A row that is fitted exactly takes a coefficient with it, and so no degree of freedom.
        df = fit.nobs - fit.parameters - np.where(self.one_minus_w > 0, 1, 0)
        known = (df > 0) & ~(np.isnan(self.resid_deleted) & (self.resid != 0))
        return np.asarray(np.sqrt(np.maximum(ssr, 0) / np.where(known, df, np.nan)))

    def measures(self) -> Array:
        fit, leverage, steps = self.solution, self.leverage, self.deletions.steps
        # NaN where the deletion loses rank.
        by_effects = self.effects_leverage * self.resid_deleted
        pull = by_effects - np.einsum("ij,ij->i", self.q, steps)
        with np.errstate(divide="ignore", invalid="ignore"):
            sigma = self._sigma_deleted()
            student = self.resid / np.sqrt(self.one_minus_w) / sigma
            moved = squares(steps) + by_effects * self.resid_deleted
            cooks = moved / (fit.parameters * fit.sigma**2)
            dffits = pull / np.sqrt(np.where(leverage > 0, leverage, np.inf)) / sigma
            dfbetas = -self.shifts() / sigma[:, None] / np.sqrt(squares(fit.basis))
        columns = [self.resid, leverage, self.discrepancy(), self.resid_deleted, student]
        return np.column_stack([*columns, cooks, dffits, dfbetas])
