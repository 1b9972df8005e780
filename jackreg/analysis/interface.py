"""The jackknife behind a statsmodels result: what every kind of model shares."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jackreg.analysis.inference import Inference, Naming
from jackreg.analysis.saved import Saved
from jackreg.core.arrays import Array, Ints
from jackreg.core.deletions import Deletions, balanced_offsets
from jackreg.core.distribution import Distribution
from jackreg.core.linear.least_squares import Solution
from jackreg.core.rows import Rows
from jackreg.errors import listing, warn
from jackreg.inputs.groups import Groups, read_groups
from jackreg.inputs.labels import Labels, UnitLabels
from jackreg.inputs.options import BALANCED, DEFAULT, CovTypes, Method
from jackreg.statsmodels_adapter.data import changed_data, model_data
from jackreg.statsmodels_adapter.stock_covariances import stock_units


def group_frame(
    labels: pd.Index,
    sizes: Ints,
    leverage: Array,
    partial: Array,
    params: Array,
    deletions: Deletions,
    names: list[Any],
) -> pd.DataFrame:
    every = np.arange(len(labels))
    partial = np.where(deletions.estimable.is_aliased(), np.nan, partial)
    columns: dict[str, Any] = {"nobs": sizes, "leverage": leverage}
    for prefix, table in (("partial", partial), ("deleted", params + deletions.shifts(every))):
        columns |= {f"{prefix}_{name}": own for name, own in zip(names, table.T, strict=True)}
    columns["singular"] = np.isin(every, deletions.estimable.owners)
    return pd.DataFrame(columns, labels)


class Analysis(Saved):
    """A fit's deletions and covariances, each computed when first asked for.

    Attributes
    ----------
    params : the model's own estimate
    solution : the factorised design; for a linear model, also the accurate fit
    method : the active jackknife; under a stock covariance, the one that the members use
    active : the active covariance, or None under a stock one
    remarks : notes for the summary that hold for every covariance
    fingerprint : of the model's arrays at the time of the fit
    dependence : a stock covariance that allows for dependent rows, and gives us no groups
    """

    offered: ClassVar[CovTypes]
    fingerprint: changed_data.Fingerprint | None = None
    dependence: str | None = None

    def __init__(self, model: Any, params: Array, solution: Solution) -> None:
        self.model, self.params, self.solution = model, params, solution
        self.method = DEFAULT
        self.active: Inference | None = None
        self.remarks: list[str] = []
        self.fingerprint = changed_data.fingerprint(model)

    @property
    def solved_rows(self) -> Rows:
        """The rows behind `solution`."""
        raise NotImplementedError

    def check_unchanged(self) -> None:
        """Refuse to go on if the user has written to the model's arrays since the fit."""
        if self.fingerprint is None or not model_data.has_data(self.model):
            return
        now = changed_data.fingerprint(self.model)
        changed = [name for name, then in self.fingerprint.items() if now.get(name) != then]
        if changed:
            raise changed_data.data_changed(listing(sorted(changed)))
        sampled = changed_data.is_sampled(self.model)
        if sampled and not changed_data.still_fits(self.solved_rows, self.solution):
            raise changed_data.data_changed("exog or endog")

    @property
    def counted(self) -> Ints | None:
        """The rows of positive weight, or None if that is all of them."""
        raise NotImplementedError

    @property
    def usual_root(self) -> Array:
        """A root of the model's own covariance, in coordinates."""
        raise NotImplementedError

    def leverages(self) -> Array:
        raise NotImplementedError

    def deletions(self, method: Method) -> Deletions:
        raise NotImplementedError

    def infer(self, method: Method) -> Inference:
        raise NotImplementedError

    @property
    def distribution(self) -> Distribution | None:
        return None if self.active is None else self.active.distribution

    @property
    def df_resid(self) -> float:
        return float(self.solution.nobs - self.solution.rank)

    @cached_property
    def labels(self) -> Labels:
        return model_data.labels(self.model)

    def unit_labels(self, groups: Groups | None) -> UnitLabels:
        if groups is not None:
            return UnitLabels("group", groups.labels)
        model_data.require_data(self.model)
        return UnitLabels("row", model_data.row_index(self.model, self.counted))

    def naming(self, method: Method) -> Naming:
        return lambda: (self.labels, self.unit_labels(method.groups))

    def read_groups(self, groups: Any) -> Groups:
        origin = model_data.origin(self.model)
        return read_groups(groups, origin, self.leverages, self.counted)

    def choose(
        self, cov_type: str | None, options: dict[str, Any], offered: CovTypes | None = None
    ) -> Method:
        method = self.method.chosen(cov_type, options, offered or self.offered, self.read_groups)
        if self.dependence is not None and "groups" not in options:
            self._warn_of_dependence()
        return method

    def _warn_of_dependence(self) -> None:
        warn(
            f"This fit has a {self.dependence} covariance, which allows for correlated rows, but "
            "the jackknife deletes single rows, as if they were independent. Give groups= that "
            "are independent of each other, such as panel units or long blocks of time."
        )

    def take_units_from(self, results: Any) -> None:
        """Start from the units of some results: ours, or a stock covariance's clusters."""
        if (earlier := getattr(results, "_analysis", None)) is not None:
            self.method, self.dependence = earlier.method, earlier.dependence
            return
        clusters, self.dependence = stock_units(results)
        if clusters is not None:
            by_row = pd.Series(clusters, model_data.row_index(self.model))
            self.method = Method(groups=self.read_groups(by_row))

    def activate(self, method: Method) -> Inference:
        self.method, self.dependence = method, None
        self.active = self.infer(method).announced()
        return self.active

    def inference(self, method: Method) -> Inference:
        return self.active if self.active and method is self.method else self.infer(method)

    def bias(self, method: Method) -> Array:
        bias = self.inference(method).bias
        if bias is None:
            bias = self.infer(method.switched(BALANCED, self.offered)).bias
        assert bias is not None
        return bias

    def caution_once(self) -> None:
        """Under a stock covariance nothing has yet warned of what the deletions cannot give."""
        if self.active is None:
            for caution in self._first_cautions:
                warn(caution)
            self._first_cautions.clear()

    @cached_property
    def _first_cautions(self) -> list[str]:
        return self.infer(self.method).cautions

    @property
    def center(self) -> Array:
        """The estimate from which the deletions' shifts count."""
        return self.params

    def shifts(self, method: Method) -> tuple[Array, Array, pd.Index]:
        """b_(g) - b for the units that count, with their copies and their labels."""
        deletions = self.deletions(method)
        kept = deletions.kept(method.singular)
        index = self.unit_labels(method.groups).index
        index = index if len(kept) == len(index) else index[kept]
        return deletions.shifts(kept), deletions.copies_of(kept), index

    def balanced_pseudovalues(self, method: Method) -> tuple[Array, pd.Index]:
        shifts, copies, index = self.shifts(method)
        return self.center + balanced_offsets(shifts, copies), index

    def usual_errors(self) -> Array:
        return Distribution(self.usual_root, self.solution.estimable, self.df_resid).errors()

    def group_columns(self, groups: Groups) -> tuple[Array, Array]:
        """Each group's leverage, and its partial leverages."""
        raise NotImplementedError

    def group_table(self, groups: Groups) -> pd.DataFrame:
        method = self.method if groups is self.method.groups else Method(groups=groups)
        sizes, deletions = np.bincount(groups.codes), self.deletions(method)
        leverages = self.group_columns(groups)
        return group_frame(
            groups.labels, sizes, *leverages, self.center, deletions, self.labels.names
        )

    def forget_units(self) -> None:
        """Drop what was computed for the active units."""
        state = self._saved_attributes()
        vars(self).clear()
        vars(self).update(state)

    def remove_data(self, model: Any) -> None:
        """Keep what is small, and follow `model`, which is about to lose its arrays."""
        if self.active is not None:
            self.active.bias = self.bias(self.method)
        self.forget_units()
        self.model = model
        if (groups := self.method.groups) is not None:
            emptied = Groups(groups.codes[:0].copy(), groups.labels)
            self.method = replace(self.method, groups=emptied)
