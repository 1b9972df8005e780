"""What a kind of fit supplies, and the jackknife that is written once against it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from jackreg.analysis import inference as formulas
from jackreg.analysis.inference import Inference, Names, Naming, Refits, check_residual_df
from jackreg.analysis.saved import Saved
from jackreg.analysis.subset_inference import infer_delete_d, needs_subsets
from jackreg.analysis.two_way import KeptRefits, Terms, combined, stacked
from jackreg.analysis.working_design import WorkingDesign
from jackreg.analysis.working_refits import WorkingRefits
from jackreg.core.arrays import Array, Ints
from jackreg.core.deletions import Deletions, balanced_offsets
from jackreg.core.distribution import Distribution, Reference
from jackreg.core.linear.influence import MEASURES, RowEffects
from jackreg.core.linear.least_squares import Solution
from jackreg.core.linear.units import Units
from jackreg.core.rows import Rows
from jackreg.errors import JackknifeError, check_whole, warn
from jackreg.inputs.groups import Groups, groupings, too_many_groupings
from jackreg.inputs.labels import Labels, UnitLabels
from jackreg.inputs.options import ADJUSTED, BALANCED, DEFAULT, DELETE_D, LINEAR, CovTypes, Method
from jackreg.inputs.two_way import TwoWayGroups


class Shifts(NamedTuple):
    """b_(g) - b for the units that count, with their positions, copies and labels."""

    values: Array
    kept: Ints
    copies: Array
    index: pd.Index


class Analysis(Saved, ABC):
    """A fit's deletions and covariances, each computed when it is first asked for.

    A kind of fit supplies its estimate to the constructor, and defines the abstract members. Its
    deletions come from `refits`, or from its `design` if it `has_closed_form`. A kind that has
    both `refits` and a `design` may offer the types in `options.WORKING`. The design then gives
    the leverages, the residuals, K and a, and the refits give all that moves.

    A kind sees one grouping at a time. Two-way groups reach it as the three methods of `terms`.

    Attributes
    ----------
    params : the model's own estimate
    solution : the factorised design, whose orthonormal basis gives the coordinates
    method : the active jackknife; under a stock covariance, the one that the members use
    active : the active covariance, or None under a stock one
    remarks : notes for the summary that hold for every covariance
    dependence : a stock covariance that allows for dependent rows, and gives us no groups
    term_refits : under two-way groups, the refits of each of the active method's `terms`
    """

    #: Whether a deletion from the working design is the true deletion.
    has_closed_form: ClassVar[bool] = False
    #: Whether the closed form extends to the subsets of the delete-d jackknife.
    deletes_subsets: ClassVar[bool] = False
    #: What the summary calls the estimate.
    estimate_name: ClassVar[str] = "model"
    dependence: str | None = None
    term_refits: list[Refits | None] | None = None

    def __init__(self, params: Array, solution: Solution) -> None:
        self.params, self.solution = params, solution
        self.method = DEFAULT
        self.active: Inference | None = None
        self.remarks: list[str] = []

    # What a kind of fit supplies.

    @property
    @abstractmethod
    def offered(self) -> CovTypes:
        """The covariance types, each with its options."""

    @property
    @abstractmethod
    def model_name(self) -> str: ...

    @property
    @abstractmethod
    def labels(self) -> Labels: ...

    @abstractmethod
    def unit_labels(self, groups: Groups | None) -> UnitLabels: ...

    @abstractmethod
    def read_groups(self, groups: Any) -> Groups: ...

    @property
    @abstractmethod
    def has_data(self) -> bool: ...

    @property
    @abstractmethod
    def usual_root(self) -> Array:
        """A root of the model's own covariance, in coordinates."""

    @property
    def design(self) -> WorkingDesign | None:
        """Its estimate must be `center`, and its residuals the model's own. Its rank is that of
        `solution`, but its coordinates need not be."""
        return None

    def working_rows(self, params: Array) -> Rows:
        """The rows of the working design about another estimate, if they depend on it."""
        return self.working("fit_robust").rows

    @property
    def known_scale(self) -> float | None:
        """The variance of a residual of the working design, unless it is estimated."""
        return None

    @property
    def nobs(self) -> float:
        """The number of rows that count, with all their copies."""
        return self.solution.nobs

    @property
    def has_copies(self) -> bool:
        """Whether rows have frequencies, so that the unit without groups is one copy of a row."""
        return False

    def refits(self, method: Method) -> Refits:
        """The deletion of each of the method's units."""
        return Refits(self.closed_form("Deletion").units(method.groups).deletions)

    @property
    def center(self) -> Array:
        """The estimate from which the deletions count: `params`, to the refits' accuracy."""
        return self.params

    def check_unchanged(self) -> None:
        """Refuse to go on if the user has written to the data since the fit."""

    # The choice of a covariance.

    def read_groupings(self, groups: Any) -> Groups:
        """The user's `groups`, which are one grouping or two."""
        given = groupings(groups, self.solution.nobs)
        if len(given) > 2:
            raise too_many_groupings(len(given))
        if len(given) == 2:
            return TwoWayGroups(*map(self.read_groups, given))
        return self.read_groups(groups)

    def choose(
        self, cov_type: str | None, options: Mapping[str, Any], offered: CovTypes | None = None
    ) -> Method:
        self.check_offered(cov_type)
        method = self.method.chosen(cov_type, options, offered or self.offered, self.read_groupings)
        if method.cov_type == DELETE_D and not self.deletes_subsets:
            self._check_single_rows(method.d)
        if self.dependence is not None and "groups" not in options:
            warn(
                f"This fit has a {self.dependence} covariance, which allows for correlated rows, "
                "but the jackknife deletes single rows, as if they were independent. Give groups= "
                "that are independent of each other, such as panel units or long blocks of time."
            )
        return method

    def check_offered(self, cov_type: str | None) -> None:
        """Give the reason, if this kind of fit lacks one of the jackknives."""
        if isinstance(cov_type, str) and cov_type in LINEAR and cov_type not in self.offered:
            raise JackknifeError(
                f"cov_type={cov_type!r} is not offered for {self.model_name}, since it needs the "
                f"leverages of a working design. Use {' or '.join(map(repr, self.offered))}."
            )

    def _check_single_rows(self, d: int) -> None:
        if check_whole("d", d, 1) > 1:
            raise JackknifeError(
                f"d={d} is not offered for {self.model_name}: only in a linear model can several "
                "rows be deleted without a refit for each subset. Use d=1, or delete groups with "
                f"{ADJUSTED!r}."
            )

    def use(self, method: Method, dependence: str | None = None) -> None:
        """Let the members follow `method`, while the covariance is not yet a jackknife."""
        if method.groups is not self.method.groups:
            self.term_refits = None
        self.method, self.dependence, self.active = method, dependence, None

    def resume(self, method: Method, inference: Inference) -> None:
        """Make an inference that exists already the active one."""
        self.use(method)
        self.active = inference

    def activate(self, method: Method, use_t: bool = True) -> Inference:
        self.use(method)
        inference = self.infer_any(method).announced()
        if method.cov_type == ADJUSTED and not use_t:
            warn(
                f"use_t=False discards the K and a of {ADJUSTED!r}, so where a few units dominate, "
                "tests and intervals will be far too confident. Leave use_t out."
            )
        self.active = inference if use_t else inference.without_t()
        return self.active

    def closed_form(self, member: str) -> WorkingDesign:
        """The working design, for a member that needs its deletions to be the true ones."""
        design = self.design if self.has_closed_form else None
        if design is None:
            raise JackknifeError(
                f"{member} needs a linear model, not {self.model_name}. This result has "
                "params_deleted, pseudovalues, bias and nonlinear, and cov_jackknife for "
                f"{', '.join(map(repr, self.offered))}."
            )
        return design

    @property
    def has_working_design(self) -> bool:
        """Whether `design` describes the estimator well enough to weigh its deletions."""
        return ADJUSTED in self.offered

    def working(self, member: str) -> WorkingDesign:
        """The working design, for a member that needs leverages and residuals."""
        design = self.design if self.has_working_design else None
        if design is None:
            raise JackknifeError(
                f"{member} is not offered for {self.model_name}, since it needs the leverages of "
                "a working design, as a linear or generalised linear model has. This result has "
                "params_deleted, balanced pseudovalues, bias and nonlinear."
            )
        if design.solution.rank != self.solution.rank:
            raise JackknifeError(
                f"{member} needs the leverages of the working design, whose weights are so "
                f"unequal that it has rank {design.solution.rank} and not {self.solution.rank}. "
                f"Use {BALANCED!r}, or remove the rows that are fitted exactly."
            )
        return design

    def working_refits(self, method: Method, member: str) -> WorkingRefits:
        design = self.working(member)
        return WorkingRefits(self.refits_once(method), method, design, self.solution, self.center)

    @property
    def by_rows(self) -> Method:
        """The active method, or if it has groups, the ordinary jackknife of the rows."""
        own = self.method
        return own if own.groups is None else Method(n_jobs=own.n_jobs, progress=own.progress)

    def row_effects(self, member: str) -> RowEffects:
        """What each single row does to the fit, whatever the active units are."""
        if self.has_closed_form:
            return self.working(member).effects()
        return self.working_refits(self.by_rows, member).effects(self.known_scale)

    # Two-way groups.

    def terms(self, method: Method) -> Terms:
        """The three one-way methods of two-way groups, whose refits are kept from now on."""
        if method.groups is self.method.groups:
            self.term_refits = self.term_refits or [None, None, None]
        elif not any(method.groups is other.method.groups for other in self._other_term_refits):
            self._other_term_refits[:] = [KeptRefits(method, [None, None, None])]
        return Terms.of(method, self.has_copies)

    @cached_property
    def _other_term_refits(self) -> list[KeptRefits]:
        """Those of the last two-way groups that were not the active ones. They are not saved."""
        return []

    def refits_once(self, method: Method) -> Refits:
        """`refits`, which a kind keeps for one grouping, and which are kept here for `terms`."""
        if self.has_closed_form:
            return self.refits(method)
        own = [] if self.term_refits is None else [KeptRefits(self.method, self.term_refits)]
        for kept in own + self._other_term_refits:
            position = Terms.of(kept.method, self.has_copies).position(method.groups)
            if position is not None:
                refits = kept.refits[position] = kept.refits[position] or self.refits(method)
                return refits
        return self.refits(method)

    def by_grouping(self, method: Method, table: Callable[[Method], Any]) -> Any:
        """A table by unit. Under two-way groups it holds both groupings, and is always labelled."""
        if method.two_way is None:
            return table(method)
        return stacked(method.two_way, *map(table, self.terms(method).groupings))

    def _unit_table(self, method: Method, values: Array, index: pd.Index) -> Any:
        labels = replace(self.labels, pandas=True) if method.term_noun else self.labels
        return labels.table(values, index)

    # Covariances.

    def naming(self, method: Method) -> Naming:
        def names() -> Names:
            units = self.unit_labels(method.groups)
            return Names(self.labels, replace(units, noun=method.term_noun or units.noun))

        return names

    def infer_any(self, method: Method) -> Inference:
        """`infer`, for two-way groups as well."""
        if method.two_way is None:
            return self.infer(method)
        terms = self.terms(method)
        return combined(method, terms, [self.infer(own) for own in terms.distinct], self.labels)

    def infer(self, method: Method) -> Inference:
        """The covariance over the rows, or over one grouping."""
        naming = self.naming(method)
        if not self.has_closed_form and method.cov_type == BALANCED:
            refits = self.refits_once(method)
            return formulas.from_refits(
                refits, method, naming, self.has_working_design, self.solution.absorbed
            )
        if not self.has_closed_form:
            return self.working_refits(method, f"cov_type={method.cov_type!r}").infer(naming)
        design = self.closed_form(method.cov_type)
        if self.deletes_subsets and needs_subsets(method, self.solution):
            return infer_delete_d(design, method, naming).inference
        return formulas.closed_form(design, method, naming)

    def inference(self, method: Method) -> Inference:
        if self.active is None or method is not self.method:
            return self.infer_any(method)
        _ = self.distribution  # A result that was saved finds its rows again there.
        return self.active

    def as_type(self, cov_type: str) -> Method:
        """The active method if it has this type, and else that type on the same units."""
        own = self.method
        return own if own.cov_type == cov_type else own.switched(cov_type, self.offered)

    @property
    def distribution(self) -> Distribution | None:
        if self.active is None:
            return None
        distribution = self.active.distribution
        if distribution.adjustment is not None and self.has_data:
            distribution.adjustment.read_rows_from(self._unchanged_units)
        return distribution

    def _unchanged_units(self) -> Units:
        self.check_unchanged()
        return self.working(ADJUSTED).units(self.method.groups)

    @property
    def df_resid(self) -> float:
        return float(self.nobs - self.solution.parameters)

    def usual_errors(self) -> Array:
        return Distribution(self.usual_root, self.solution.estimable, self.df_resid).errors()

    def bias(self, method: Method) -> Array:
        bias = self.inference(method).bias
        if bias is None:
            bias = self.infer(method.switched(BALANCED, self.offered)).bias
        assert bias is not None
        return bias

    def adjusted_reference(self) -> Reference:
        """Hansen's K and a for each coefficient, whichever covariance is active."""
        distribution = self.distribution
        if self.method.two_way is not None:
            self.method.two_way.refuse("The adjustment by K and a", "none is known for them")
        if distribution is None or distribution.adjustment is None:
            self.working("The adjustment by K and a")
            distribution = self.infer(self.as_type(ADJUSTED)).distribution
        aliased = distribution.estimable.is_aliased()
        return Reference(*np.where(aliased, np.nan, distribution.reference()))

    def detach(self) -> None:
        """Compute now what the active covariance would later need the data for."""
        if self.active is not None and self.has_data:
            self.active = self.active.with_bias(self.bias(self.method))
            distribution = self.distribution
            assert distribution is not None
            distribution.detach()

    # Tables by unit.

    def caution_once(self) -> None:
        """Under a stock covariance nothing has yet warned of what the deletions cannot give."""
        if self.active is None:
            while self._unsaid_cautions:
                warn(self._unsaid_cautions.pop(0))

    @cached_property
    def _unsaid_cautions(self) -> list[str]:
        return self.infer_any(self.method).cautions

    def deletions(self, method: Method) -> Deletions:
        return self.refits_once(method).deletions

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

    def group_table(self, groups: Groups) -> pd.DataFrame:
        design, names = self.design, self.labels.names
        assert design is not None
        deletions = self.deletions(
            self.method if groups is self.method.groups else Method(groups=groups)
        )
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
