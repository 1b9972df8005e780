"""What a regression's summary adds: the comparison, the influential units, and dominance."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jackreg.analysis.interface import Analysis
from jackreg.analysis.observed import observed_in
from jackreg.core.arrays import Array
from jackreg.core.two_way import TwoWayDistribution
from jackreg.inputs.options import ADJUSTED, BALANCED, DELETE_D, WEIGHTED, Method
from jackreg.report.choice import Shown
from jackreg.report.coefficients import TWO_WAY_TITLE, Additions, abridged, two_way_errors
from jackreg.report.influential import influential_groups, influential_rows
from jackreg.report.tables import Table

#: A few units dominate when a coefficient rests on effectively fewer than this many of them, and
#: on less than this share.
_FEW_UNITS, _FEW_SHARE = 12, 0.6


def errors_by_type(analysis: Analysis, method: Method) -> dict[str, Array]:
    """The standard errors of the papers' types that suit the method's units, with its options."""
    names = {BALANCED: "balanced"}
    if method.groups is None:
        d = method.d if method.cov_type == DELETE_D else 1
        names |= {WEIGHTED: "weighted", DELETE_D: f"delete-{d}"}
    survey = analysis.closed_form("summary").surveyed if analysis.has_closed_form else None
    at_hand = {} if survey is None else {WEIGHTED: survey.weighted, DELETE_D: survey.delete_one}
    errors = {}
    for cov_type in [cov_type for cov_type in names if cov_type in analysis.offered]:
        own = method if cov_type == method.cov_type else method.switched(cov_type, analysis.offered)
        if own is not method and cov_type in at_hand:
            errors[names[cov_type]] = at_hand[cov_type]
        else:
            errors[names[cov_type]] = analysis.inference(own).distribution.errors()
    return errors


def comparison(
    analysis: Analysis, names: Any, bias: Array, errors: dict[str, Array], more: dict[str, Any]
) -> Table:
    """The papers' comparison: plain and jackknifed estimates, and their standard errors."""
    columns = {
        f"estimate\n{analysis.estimate_name}": analysis.params,
        "estimate\njackknifed": analysis.params - bias,
        "std err\nusual": analysis.usual_errors(),
    }
    columns |= {f"std err\n{name}": values for name, values in errors.items()}
    return Table.of("Estimates and standard errors compared", names, columns | more)


class Dominance:
    """How many units each coefficient rests on, in effect. It takes one pass over the data."""

    def __init__(self, analysis: Analysis, method: Method | None = None) -> None:
        self._analysis, self._method = analysis, method or analysis.method
        self._groups = self._method.groups
        self._design = analysis.design if analysis.has_data else None
        self._counts: Array = np.zeros(0)
        if self._design is not None:
            self._counts = self._design.effective_counts(self._groups)

    @property
    def columns(self) -> dict[str, Any]:
        if self._design is None or self._groups is None:
            return {}
        return {f"effective\n{self._method.noun}s": [f"{count:.1f}" for count in self._counts]}

    def notes(self, names: Sequence[Any], among: list[int]) -> list[str]:
        """Say so where a few units carry one of these coefficients, if it has an interval."""
        method = self._method
        if self._design is None or method.cov_type == ADJUSTED:
            return []
        total = self._design.unit_count(self._groups)
        if self._analysis.has_closed_form:
            estimable = self._design.units(self._groups).estimable
        else:
            estimable = self._analysis.deletions(method).estimable
        counts = np.where(estimable.is_blocked(), np.inf, self._counts)
        j = among[int(np.argmin(counts[among]))]
        if not counts[j] < min(_FEW_UNITS, _FEW_SHARE * total):
            return []
        advice = f"Use cov_type={ADJUSTED!r}."
        if method.term_noun or ADJUSTED not in self._analysis.offered:
            advice = f"Only more {method.noun}s that inform it would mend that."
        return [
            f"A few {method.noun}s dominate the design: {names[j]} rests on effectively "
            f"{counts[j]:.1f} of {total:,}, so its interval is likely too short. {advice}"
        ]


def _two_way_additions(
    analysis: Analysis,
    names: Sequence[Any],
    shown: Shown,
    active: Array,
    extra: str | None,
    slim: bool,
    constant: int | None,
) -> Additions:
    """The terms of the two-way variance, and each grouping's own diagnostics."""
    notes: list[str] = []
    influential: list[Table] = []
    effective: dict[str, Any] = {}
    for method in analysis.terms(analysis.method).groupings:
        dominance = Dominance(analysis, method)
        notes += dominance.notes(names, shown.positions)
        effective |= dominance.columns
        if not slim:
            more = influential_groups(analysis, method, names, active, shown, constant)
            influential, notes = influential + more.tables, notes + more.notes
    if slim:
        return Additions([], notes)
    inference = analysis.inference(analysis.method)
    distribution = inference.distribution
    assert isinstance(distribution, TwoWayDistribution)
    assert inference.bias is not None
    errors = {"two-way": distribution.errors()} | ({} if extra is None else {extra: active})
    tables = [
        comparison(analysis, names, inference.bias, errors, effective),
        Table.of(TWO_WAY_TITLE, names, two_way_errors(distribution)),
    ]
    notes = list(dict.fromkeys(notes + shown.notes))
    return Additions(abridged(tables, names, shown) + influential, notes)


def full_additions(
    analysis: Analysis,
    names: Sequence[Any],
    shown: Shown,
    active: Array,
    extra: str | None,
    *,
    slim: bool = False,
) -> Additions:
    """The comparison of all types, the influential units, and the note on dominance.

    The `active` standard errors get a column named `extra`, if they are of none of those types.
    """
    if not analysis.has_data or analysis.df_resid <= 0:
        return Additions([], [])
    if analysis.method.two_way is not None:
        constant = observed_in(analysis).constant
        return _two_way_additions(analysis, names, shown, active, extra, slim, constant)
    if analysis.has_closed_form and analysis.method.groups is None and not slim:
        analysis.closed_form("summary").survey_rows()
    method, dominance = analysis.method, Dominance(analysis)
    notes = dominance.notes(names, shown.positions)
    if slim:
        return Additions([], notes)

    errors = errors_by_type(analysis, method) | ({} if extra is None else {extra: active})
    bias = analysis.bias(analysis.as_type(BALANCED))
    compared = comparison(analysis, names, bias, errors, dominance.columns)
    tables, notes = abridged([compared], names, shown), notes + shown.notes
    if method.groups is not None:
        constant = observed_in(analysis).constant
        more = influential_groups(analysis, method, names, active, shown, constant)
        return Additions(tables + more.tables, notes + more.notes)
    if analysis.has_working_design:
        more = influential_rows(analysis, analysis.working("summary"))
        return Additions(tables + more.tables, notes + more.notes)
    return Additions(tables, notes)


def brief_additions(analysis: Analysis, coefs: Any = None) -> Additions:
    """The comparison with the active covariance alone, for data that are slow to read."""
    method, names = analysis.method, analysis.labels.names
    active, shown = analysis.inference(method).distribution.errors(), Shown.of(coefs, names)
    constant = names.index("Intercept") if "Intercept" in names else None
    if method.two_way is not None and not analysis.has_data:
        return Additions([], [])
    if method.two_way is not None:
        return _two_way_additions(analysis, names, shown, active, None, False, constant)
    dominance = Dominance(analysis)
    errors = {method.cov_type.removeprefix("jk-"): active}
    tables = [comparison(analysis, names, analysis.bias(method), errors, dominance.columns)]
    notes = dominance.notes(names, shown.positions)
    if method.groups is None or not analysis.has_data:
        return Additions(tables, notes)
    groups = influential_groups(analysis, method, names, active, shown, constant)
    return Additions(tables + groups.tables, notes + groups.notes)
