"""The working design of a fit with absorbed effects."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from jackreg.core.absorbed.units import AbsorbedRows, AbsorbedUnits
from jackreg.core.adjustment.absorbed import AbsorbedAdjustment
from jackreg.core.arrays import Array, squares, totals
from jackreg.core.deletions import Deletions
from jackreg.core.linear.influence import RowEffects
from jackreg.engine.working_design import WorkingDesign
from jackreg.inputs.groups import Groups


@dataclass(frozen=True)
class AbsorbedEffects(RowEffects):
    """What each row does to the slopes. Its leverage is that of the regression with the dummies."""

    whole_leverage: Array
    deletions: Deletions
    rows: AbsorbedRows

    @property
    def leverage(self) -> Array:
        return self.whole_leverage

    def hat_column(self, row: int) -> Array:
        unit = np.zeros((len(self.q), 1))
        unit[row] = 1
        return super().hat_column(row) + (unit - self.rows.effects.within(unit))[:, 0]

    def shifts(self) -> Array:
        return self.deletions.shifts(np.arange(len(self.q)))


class AbsorbedDesign(WorkingDesign):
    """Its rows have the effects taken out, and its units estimate them again in each deletion."""

    adjustment = AbsorbedAdjustment

    def __init__(self, rows: AbsorbedRows) -> None:
        super().__init__(rows.within, rows.solution)
        self.absorbed, self._by_rows = rows, AbsorbedUnits(rows)

    def units(self, groups: Groups | None) -> AbsorbedUnits:
        return self._by_rows if groups is None else cast(AbsorbedUnits, super().units(groups))

    def _group_units(self, groups: Groups) -> AbsorbedUnits:
        return AbsorbedUnits(self.absorbed, groups.codes)

    def orthonormal_rows(self) -> Array:
        return self.absorbed.q

    def leverages(self) -> Array:
        return self.absorbed.leverage

    def effects(self) -> RowEffects:
        rows, units = self.absorbed, self._by_rows
        left, resid = units.one_minus_w, rows.resid.copy()
        for unit in units.heavy:
            # The step keeps the digits that so small a residual has lost.
            q = rows.q[unit.unit]
            resid[unit.unit] = -left[unit.unit] * (unit.step @ q) / (q @ q)
        resid[left == 0] = 0
        deleted = resid / np.where(left > 0, left, np.nan)
        return AbsorbedEffects(
            solution=self.solution,
            estimable=units.estimable,
            q=rows.q,
            resid=resid,
            one_minus_w=left,
            resid_deleted=deleted,
            whole_leverage=rows.leverage,
            deletions=units.deletions,
            rows=rows,
        )

    def scores(self, groups: Groups | None) -> Array:
        return self.units(groups).sum_by_unit(self.absorbed.q, self.absorbed.resid)

    def _group_leverages(self, groups: Groups) -> Array:
        """A group is measured on the slopes alone, since its own effects would swamp those."""
        return totals(groups.codes, squares(self.absorbed.q))
