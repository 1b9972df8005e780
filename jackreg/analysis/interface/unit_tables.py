"""Tables with a line for each row or group."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jackreg.analysis.inference import check_residual_df
from jackreg.analysis.interface.covariances import Covariances
from jackreg.analysis.two_way import stacked
from jackreg.core.arrays import Array, Ints
from jackreg.core.deletions import Deletions, balanced_offsets
from jackreg.core.linear.influence import MEASURES, RowEffects
from jackreg.errors import warn
from jackreg.inputs.groups import Groups
from jackreg.inputs.options import Method


class Shifts(NamedTuple):
    """b_(g) - b for the units that count, with their positions, copies and labels."""

    values: Array
    kept: Ints
    copies: Array
    index: pd.Index


class UnitTables(Covariances):
    """Deleted estimates, pseudo-values and influence, with their labels."""

    def by_grouping(self, method: Method, table: Callable[[Method], Any]) -> Any:
        """A table by unit. Under two-way groups it holds both groupings, and is always labelled."""
        if method.two_way is None:
            return table(method)
        return stacked(method.two_way, *map(table, self.terms(method).groupings))

    def _unit_table(self, method: Method, values: Array, index: pd.Index) -> Any:
        labels = replace(self.labels, pandas=True) if method.term_noun else self.labels
        return labels.table(values, index)

    def caution_once(self) -> None:
        """Under a stock covariance nothing has yet warned of what the deletions cannot give."""
        if self.active is None:
            while self._unsaid_cautions:
                warn(self._unsaid_cautions.pop(0))

    @cached_property
    def _unsaid_cautions(self) -> list[str]:
        return self.infer_any(self.method).cautions

    def shifts(self, method: Method) -> Shifts:
        deletions = self.deletions(method)
        kept = deletions.kept(method.singular)
        index = self.unit_labels(method.groups).index
        if len(kept) < len(index):
            index = index[kept]
        return Shifts(deletions.shifts(kept), kept, deletions.copies_of(kept), index)

    def deleted_table(self) -> Any:
        return self.by_grouping(self.method, self._deleted_table)

    def _deleted_table(self, method: Method) -> Any:
        shifts = self.shifts(method)
        return self._unit_table(method, self.center + shifts.values, shifts.index)

    def pseudovalue_table(self, kind: str) -> Any:
        return self.by_grouping(self.method, lambda own: self._pseudovalue_table(own, kind))

    def _pseudovalue_table(self, method: Method, kind: str) -> Any:
        groups = method.groups
        if kind == "weighted":
            member = "kind='weighted'"
            if self.has_closed_form:
                offsets = self.working(member).weighted_offsets(groups)
            else:
                offsets = self.working_refits(method, member).weighted_offsets()
            return self._unit_table(method, self.center + offsets, self.unit_labels(groups).index)
        shifts = self.shifts(method)
        offsets = balanced_offsets(shifts.values, shifts.copies)
        return self._unit_table(method, self.center + offsets, shifts.index)

    def influence_table(self) -> pd.DataFrame:
        design = self.working("influence_table")
        check_residual_df(round(self.nobs), self.solution.parameters)
        columns = [*MEASURES, *(f"dfb_{name}" for name in self.labels.names)]
        if not self.has_closed_form:
            measures = self.row_effects("influence_table").measures()
            return pd.DataFrame(measures, self.unit_labels(None).index, columns, copy=False)
        return design.table_by_row(
            RowEffects.measures, columns, lambda: self.unit_labels(None).index
        )

    def _deletions_of(self, groups: Groups) -> Deletions:
        """Of any groups, by the workers and with the progress of the active method."""
        own = self.method
        other = Method(groups=groups, n_jobs=own.n_jobs, progress=own.progress)
        return self.deletions(own if groups is own.groups else other)

    def group_table(self, groups: Groups) -> pd.DataFrame:
        design, names = self.design, self.labels.names
        assert design is not None
        deletions = self._deletions_of(groups)
        every = np.arange(len(groups.labels))
        leverage, partial = design.units(groups).leverages()
        tables = {
            "partial": np.where(deletions.estimable.is_aliased(), np.nan, partial),
            "deleted": self.center + deletions.shifts(every),
        }
        columns: dict[str, Any] = {"nobs": design.group_sizes(groups), "leverage": leverage}
        for prefix, table in tables.items():
            columns |= {f"{prefix}_{name}": own for name, own in zip(names, table.T, strict=True)}
        columns["singular"] = np.isin(every, deletions.estimable.owners)
        return pd.DataFrame(columns, groups.labels)
