"""The results of a linear fit to a Dask frame."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLSResults

from jackreg.analysis.inference import Inference, closed_form
from jackreg.analysis.interface import group_frame
from jackreg.analysis.kinds.linear_fit import influence_columns
from jackreg.core.arrays import Array, Ints
from jackreg.core.deletions import balanced_offsets
from jackreg.core.distribution import Distribution
from jackreg.core.estimable import Estimable
from jackreg.core.linear.batches import LargeGroups, group_batches, join_groups
from jackreg.core.linear.high_leverage import HeavyUnit
from jackreg.core.linear.influence import RowEffects
from jackreg.core.linear.least_squares import Solution, solve
from jackreg.core.linear.units import GroupUnits, RowUnits, Units
from jackreg.core.rows import Rows
from jackreg.errors import JackknifeError, check_choice, import_extra
from jackreg.inputs.columns import as_frame, is_dask
from jackreg.inputs.dask.partitions import Partitions
from jackreg.inputs.formula.design_matrices import Formula
from jackreg.inputs.formula.namespace import load_names, save_names
from jackreg.inputs.groups import Groups
from jackreg.inputs.labels import Labels, UnitLabels
from jackreg.inputs.options import ADJUSTED, BALANCED, DELETE_D, LINEAR, Method
from jackreg.report.summaries import COMPARED, adjustment_table, dominance_note, effective_counts
from jackreg.report.tables import Table
from jackreg.results.estimate import Estimate
from jackreg.results.statsmodels_results import JackknifeResults

_MAX_GROUP_BYTES = 2**31


class NotOnDaskError(JackknifeError, AttributeError):
    """The member exists for pandas data alone."""


def not_on_dask(what: str) -> NotOnDaskError:
    return NotOnDaskError(
        f"{what} is not offered on Dask, and jackreg never collects the data unasked. "
        "Fit data.compute(), or a sample of it, if that fits in memory."
    )


def _group_moments(solution: Solution, rows: Rows) -> LargeGroups:
    batches = group_batches(rows, solution, as_moments=True)
    return join_groups(*cast(Iterator[LargeGroups], batches))


def _row_values(
    kind: str,
    solution: Solution,
    heavy: list[HeavyUnit],
    estimable: Estimable,
    kept: int,
    rows: Rows,
) -> Array:
    effects = RowEffects.of(rows, solution, heavy, estimable)
    if kind == "influence":
        return effects.measures()
    if kind == "weighted":
        return solution.params + effects.weighted_offsets()
    return solution.params + (1 if kind == "deleted" else 1 - kept) * effects.shifts()


def _predict(
    formula: Formula, params: Array, estimable: Estimable, part: pd.DataFrame
) -> pd.Series:
    values = np.full(len(part), np.nan)
    if len(part):
        x, used = formula.regressors(part)
        values[slice(None) if used is None else used] = np.where(
            estimable.is_aliased(x), np.nan, x @ params
        )
    return pd.Series(values, part.index)


class DaskResults(Estimate):
    """A jackknifed linear fit to a Dask frame. Tables by unit are lazy Dask frames.

    Saving it keeps the estimates, tests and `predict`, and leaves the data where they are.

    Attributes
    ----------
    nobs, df_resid, df_resid_inference, ssr, scale, cov_type
        As in statsmodels. Rows of weight zero do not count.
    """

    def __init__(
        self, source: Partitions, title: str, cov_type: str, options: dict[str, Any]
    ) -> None:
        self._source: Partitions | None = source
        formula = source.reader.formula
        self._formula = formula
        self._labels = Labels(formula.infos[1].column_names, True)
        self._by_group: dict[int, tuple[Groups, GroupUnits, Ints]] = {}
        self._method = self._choose(Method(), cov_type, options)
        fit, inference = self._solution, self._infer(self._method).announced()
        self.nobs, self.df_resid, self.ssr = float(fit.nobs), float(fit.nobs - fit.rank), fit.ssr
        self.scale, self.cov_type, self.df_resid_inference = (
            fit.sigma**2,
            cov_type,
            inference.distribution.df,
        )
        heading = [
            ("Dep. Variable", formula.infos[0].column_names[0]),
            ("Covariance Type", cov_type),
            ("No. Observations", f"{fit.nobs:,}"),
            ("Partitions", f"{source.frame.npartitions:,}"),
        ]
        notes = [inference.description, *inference.cautions]
        super().__init__(fit.params, inference.distribution, self._labels, title, heading, notes)
        if inference.bias is not None:
            self._bias = inference.bias

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and (
            hasattr(JackknifeResults, name) or hasattr(OLSResults, name)
        ):
            raise not_on_dask(name)
        raise AttributeError(f"'DaskResults' object has no attribute {name!r}")

    @property
    def _data(self) -> Partitions:
        if self._source is None:
            raise JackknifeError(
                "This needs the data, which a saved Dask result does not hold. Fit again."
            )
        return self._source

    @cached_property
    def _solution(self) -> Solution:
        return solve(self._data)

    @cached_property
    def _formula(self) -> Formula:
        text, names, learnt = self._saved_formula
        return Formula(text, load_names(names), learnt)

    @cached_property
    def _rows(self) -> RowUnits:
        return RowUnits(self._data, self._solution)

    def _read_groups(self, groups: Any) -> Groups:
        (source, sizes), fit = self._data.grouped(groups), self._solution
        if (size := 8 * len(sizes) * fit.rank**2) > _MAX_GROUP_BYTES:
            raise JackknifeError(
                f"{len(sizes):,} groups and {fit.rank} coefficients need {size / 2**30:.1f} GiB of "
                f"group moments, beyond the limit of {_MAX_GROUP_BYTES >> 30} GiB. Use coarser "
                "groups."
            )
        moments = source.reduce_rows(partial(_group_moments, fit), join_groups)
        found = Groups(np.zeros(0, int), sizes.index)
        self._by_group[id(found)] = (
            found,
            GroupUnits(source, fit, len(sizes), moments),
            sizes.to_numpy(),
        )
        return found

    def _choose(self, start: Method, cov_type: str | None, options: dict[str, Any]) -> Method:
        if cov_type is not None and cov_type not in LINEAR:
            raise JackknifeError(
                f"cov_type={cov_type!r} is not offered on Dask. Choose from "
                f"{', '.join(map(repr, LINEAR))}."
            )
        method = start.chosen(cov_type, options, LINEAR, self._read_groups)
        if method.cov_type == DELETE_D and method.d != 1:
            raise not_on_dask(f"d={method.d!r}")
        return method

    def _units(self, groups: Groups | None) -> Units:
        return (
            self._rows if groups is None or self._source is None else self._by_group[id(groups)][1]
        )

    def _infer(self, method: Method) -> Inference:
        groups, units = method.groups, self._units(method.groups)

        def naming() -> tuple[Labels, UnitLabels]:
            if groups is not None:
                return self._labels, UnitLabels("group", groups.labels)
            return self._labels, UnitLabels(
                "row", self._data.row_labels(self._solution, units.heavy)
            )

        return closed_form(units, method, "row" if groups is None else "group", naming)

    def cov_jackknife(self, cov_type: str | None = None, **options: Any) -> pd.DataFrame:
        """Any of the delete-one covariances, for one more pass over the data."""
        return self._labels.square(
            self._infer(self._choose(self._method, cov_type, options))
            .announced()
            .distribution.cov()
        )

    @cached_property
    def _bias(self) -> Array:
        bias = self._infer(self._method.switched(BALANCED, LINEAR)).bias
        assert bias is not None
        return bias

    @property
    def bias(self) -> pd.Series:
        """params - params_jackknife."""
        return self._labels.vector(self._bias)

    @property
    def params_jackknife(self) -> pd.Series:
        """The active type's bias-corrected estimate."""
        return self.params - self.bias

    @cached_property
    def _adjusted(self) -> Distribution:
        return (
            self._distribution
            if self._distribution.adjustment
            else self._infer(self._method.switched(ADJUSTED, LINEAR)).distribution
        )

    @property
    def df_adjusted(self) -> pd.Series:
        """Hansen's degrees of freedom K for each coefficient."""
        return self._labels.vector(self._adjusted.reference().df)

    @property
    def scale_adjusted(self) -> pd.Series:
        """Hansen's scale a for each coefficient."""
        return self._labels.vector(self._adjusted.reference().scale)

    def _by_row(self, kind: str, columns: list[Any]) -> Any:
        rows = self._rows
        kept = rows.count - (self._method.singular == "drop") * len(rows.estimable.owners)
        kernel = partial(_row_values, kind, self._solution, rows.heavy, rows.estimable, kept)
        return self._data.table(kernel, columns)

    def _by_unit(self, kind: str) -> Any:
        groups, names = self._method.groups, self._labels.names
        if groups is None:
            table = self._by_row(kind, names)
            return (
                table.dropna(subset=self._estimable_names())
                if self._method.singular == "drop"
                else table
            )
        if kind == "weighted":
            raise not_on_dask("kind='weighted' for groups")
        deletions = self._units(groups).deletions
        kept = deletions.kept(self._method.singular)
        shifts = deletions.shifts(kept)
        offsets = shifts if kind == "deleted" else balanced_offsets(shifts, np.ones(len(kept)))
        table = self._labels.table(self._params + offsets, groups.labels[kept])
        return import_extra("dask.dataframe", "dask").from_pandas(table, npartitions=1, sort=False)

    def _estimable_names(self) -> list[Any]:
        return [
            self._labels.names[j]
            for j in np.flatnonzero(~self._distribution.estimable.is_aliased())
        ]

    @property
    def params_deleted(self) -> Any:
        """A lazy frame of units x coefficients: the estimate without each unit."""
        return self._by_unit("deleted")

    def pseudovalues(self, kind: str | None = None) -> Any:
        """A lazy frame of units x coefficients: the "balanced" or "weighted" pseudo-values."""
        kind = self._method.pseudovalue_kind if kind is None else kind
        check_choice("kind", kind, ("balanced", "weighted"))
        return self._by_unit(kind)

    def influence_table(self) -> Any:
        """A lazy frame with the columns of `JackknifeResults.influence_table`."""
        return self._by_row("influence", influence_columns(self._labels.names))

    def group_table(self) -> pd.DataFrame:
        """A row per group, with the columns of `JackknifeResults.group_table`."""
        if (groups := self._method.groups) is None:
            raise JackknifeError("This fit has no groups. Fit with cov_kwds={'groups': ...}.")
        units = self._units(groups)
        sizes = self._by_group[id(groups)][2]
        return group_frame(
            groups.labels,
            sizes,
            *units.leverages(),
            self._params,
            units.deletions,
            self._labels.names,
        )

    def predict(self, exog: Any) -> Any:
        """The fitted values of a pandas frame, or lazily those of a Dask frame."""
        kernel: Callable[[pd.DataFrame], pd.Series] = partial(
            _predict, self._formula, self._params, self._distribution.estimable
        )
        return (
            exog.map_partitions(kernel, meta=(None, float))
            if is_dask(exog)
            else kernel(as_frame(exog))
        )

    @cached_property
    def _effective(self) -> Array | None:
        return None if self._source is None else effective_counts(self._units(self._method.groups))

    def _tables(self, alpha: float) -> list[Table]:
        names, distribution = self._labels.names, self._distribution
        root = self.scale**0.5 * np.eye(distribution.root.shape[1])
        usual = Distribution(root, distribution.estimable.intact(), self.df_resid).errors()
        columns: dict[str, Any] = {
            "estimate\nleast sq.": self._params,
            "estimate\njackknifed": self._params - self._bias,
        }
        columns |= {
            "std err\nusual": usual,
            f"std err\n{self.cov_type.removeprefix('jk-')}": distribution.errors(),
        }
        if self._method.groups is not None and self._effective is not None:
            columns["effective\ngroups"] = [f"{count:.1f}" for count in self._effective]
        more = (
            [adjustment_table(names, *distribution.reference())] if distribution.adjustment else []
        )
        return [Table.of(COMPARED, names, columns), *more]

    def _remarks(self) -> list[str]:
        groups = self._method.groups
        if self._distribution.adjustment or self._effective is None:
            return self._notes
        noun = "row" if groups is None else "group"
        return self._notes + dominance_note(
            self._units(groups), self._effective, self._labels.names, noun
        )

    def _saved_attributes(self) -> dict[str, Any]:
        if self._source is None:
            return super()._saved_attributes() | {"_bias": self._bias}
        self._distribution.detach()
        formula = self._formula
        self._saved_formula: tuple[Any, ...] = (
            formula.text,
            save_names(formula.namespace),
            formula.learnt(),
        )
        return super()._saved_attributes() | {"_source": None, "_by_group": {}, "_bias": self._bias}
