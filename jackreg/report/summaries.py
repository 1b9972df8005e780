"""The summary of a jackknifed statsmodels result."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jackreg.analysis.interface import Analysis
from jackreg.analysis.working_design import WorkingDesign
from jackreg.core.arrays import Array
from jackreg.core.distribution import Distribution, intervals, p_values, t_values
from jackreg.errors import check_fraction
from jackreg.inputs.options import ADJUSTED, BALANCED, DELETE_D, WEIGHTED, Method
from jackreg.report.tables import Summary, Summary2, Table, column, facts
from jackreg.report.threads import ignoring_warnings, one_at_a_time

_INFLUENTIAL = 5
#: A few units dominate when a coefficient rests on effectively fewer than this many of them, and
#: on less than this share.
_FEW_UNITS, _FEW_SHARE = 12, 0.6


class Additions(NamedTuple):
    """What stands below the coefficients."""

    tables: list[Table]
    notes: list[str]


def coefficient_table(
    names: Sequence[Any],
    params: Array,
    errors: Array,
    pvalues: Array,
    limits: Array,
    alpha: float,
    df: Array | None = None,
) -> Table:
    columns = {
        "coef": params,
        "std err": errors,
        "t": [f"{t:.3f}" for t in t_values(params, errors)],
        "P>|t|": [f"{p:.3f}" for p in pvalues],
        f"[{alpha / 2:g}": limits[:, 0],
        f"{1 - alpha / 2:g}]": limits[:, 1],
    }
    if df is not None:
        columns["df"] = [f"{each:.1f}" for each in df]
    return Table.of("", names, columns)


class Estimates(NamedTuple):
    names: list[Any]
    params: Array
    distribution: Distribution
    alpha: float

    @classmethod
    def of(
        cls, names: list[Any], params: Array, distribution: Distribution, alpha: float
    ) -> "Estimates":
        return cls(names, params, distribution, check_fraction("alpha", alpha))


def estimate_summary(
    heading: Table, estimates: Estimates, notes: list[str], additions: Additions, coefs: Any
) -> Summary:
    names, params, distribution, alpha = estimates
    errors, reference = distribution.errors(), distribution.reference()
    varying = distribution.adjustment is not None or distribution.strata is not None
    pvalues, limits = (
        p_values(t_values(params, errors), *reference),
        intervals(params, errors, *reference, alpha),
    )
    main = coefficient_table(
        names, params, errors, pvalues, limits, alpha, reference.df if varying else None
    )
    return Summary([heading, main], additions.tables, notes + additions.notes)


def errors_by_type(analysis: Analysis, method: Method) -> dict[str, Array]:
    """The standard errors of the types that suit the method's units, with its own options."""
    names = {BALANCED: "balanced"}
    if method.groups is None:
        d = method.d if method.cov_type == DELETE_D else 1
        names |= {WEIGHTED: "weighted", DELETE_D: f"delete-{d}"}
    errors = {}
    for cov_type in [cov_type for cov_type in names if cov_type in analysis.offered]:
        own = method if cov_type == method.cov_type else method.switched(cov_type, analysis.offered)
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


def _dominance_note(design: WorkingDesign, method: Method, counts: Array, names: Any) -> list[str]:
    """Recommend the adjusted jackknife where a few units carry an estimable coefficient."""
    units = design.units(method.groups)
    counts = np.where(units.estimable.is_blocked(), np.inf, counts)
    j = int(np.argmin(counts))
    if method.cov_type == ADJUSTED or not counts[j] < min(_FEW_UNITS, _FEW_SHARE * units.count):
        return []
    return [
        f"A few {method.noun}s dominate the design: {names[j]} rests on effectively "
        f"{counts[j]:.1f} of {units.count:,}, so its interval is likely too short. Use "
        f"cov_type='{ADJUSTED}'."
    ]


def _adjustment_tables(analysis: Analysis, names: Any) -> list[Table]:
    distribution = analysis.distribution
    if distribution is None or distribution.adjustment is None:
        return []
    df, scale = distribution.reference()
    columns = {"df (K)": column(df, 2), "scale (a)": column(scale)}
    return [Table.of("Reference law t(K) / a", names, columns)]


def _influential(analysis: Analysis, design: WorkingDesign) -> Table:
    groups = analysis.method.groups
    points, units = design.influence_points(groups), analysis.unit_labels(groups)
    c = points.discrepancy
    top = np.argpartition(-c, min(_INFLUENTIAL, len(c)) - 1)[:_INFLUENTIAL]
    top = top[np.argsort(-c[top], kind="stable")]
    columns: dict[str, Any] = {"resid R": points.resid[top]}
    if groups is not None:
        columns = {"rows": [f"{size:,}" for size in design.group_sizes(groups)[top]]}
    columns |= {"leverage w": points.leverage[top], "discrepancy c": c[top]}
    columns["share of c"] = [f"{share:.1%}" for share in c[top] / (c.sum() or np.nan)]
    return Table.of(f"Most influential {units.noun}s", units.index[top], columns)


def _design_diagnostics(analysis: Analysis, names: Any) -> tuple[dict[str, Any], list[str]]:
    """The column of effective groups, and the note on dominance."""
    method = analysis.method
    wanted = analysis.has_data and (analysis.has_closed_form or method.groups is not None)
    if not wanted or (design := analysis.design) is None:
        return {}, []
    counts = design.effective_counts(method.groups)
    notes = _dominance_note(design, method, counts, names) if analysis.has_closed_form else []
    if method.groups is None:
        return {}, notes
    return {"effective\ngroups": [f"{count:.1f}" for count in counts]}, notes


def brief_additions(analysis: Analysis) -> Additions:
    """The comparison with the active covariance alone, for data that are slow to read."""
    method, names = analysis.method, analysis.labels.names
    errors = {method.cov_type.removeprefix("jk-"): analysis.inference(method).distribution.errors()}
    more, notes = _design_diagnostics(analysis, names)
    table = comparison(analysis, names, analysis.bias(method), errors, more)
    return Additions([table, *_adjustment_tables(analysis, names)], notes)


def _additions(inner: Any, analysis: Analysis, names: Any) -> Additions:
    tables = _adjustment_tables(analysis, names)
    if not analysis.has_data or analysis.df_resid <= 0:
        return Additions(tables, [])
    more, notes = _design_diagnostics(analysis, names)
    if analysis.has_closed_form:
        if analysis.active and len(names) > inner.k_constant and np.isnan(inner.fvalue):
            notes.append(
                "The overall F test is not available under this covariance; use f_test on fewer "
                "terms."
            )
        tables.append(_influential(analysis, analysis.closed_form("summary")))
    bias, errors = (
        analysis.bias(analysis.as_type(BALANCED)),
        errors_by_type(analysis, analysis.method),
    )
    return Additions([comparison(analysis, names, bias, errors, more), *tables], notes)


def _stock_notes(text: str | None) -> list[str]:
    notes = re.split(r"(?:^|\n)\[\d+\] ", (text or "").removeprefix("Notes:"))
    return [" ".join(note.split()) for note in notes if note.strip()]


def _own_notes(analysis: Analysis, present: list[str]) -> list[str]:
    active = analysis.active
    notes = [*([] if active is None else [active.description, *active.cautions]), *analysis.remarks]
    return [note for note in notes if not any(note in other for other in present)]


@one_at_a_time
def summary(
    inner: Any, yname: Any, xname: Any, title: Any, alpha: float, **options: Any
) -> Summary:
    analysis: Analysis = inner._analysis
    names = analysis.labels.names if xname is None else list(xname)
    if analysis.has_data:
        # The summary reports these tests of normality whether or not anyone wants them.
        normality = ".*(kurtosistest|omni_normtest|Precision loss)"
        with ignoring_warnings(normality), np.errstate(all="ignore"):
            stock = inner.summary(yname=yname, xname=xname, title=title, alpha=alpha, **options)
        tables, notes = stock.tables, _stock_notes(stock.extra_txt)
    else:
        heading = [
            ("Dep. Variable", yname or inner.model.endog_names),
            ("Covariance Type", inner.cov_type),
        ]
        limits = inner.conf_int(alpha)
        tables = [
            facts(title or f"{type(inner.model).__name__} Regression Results", heading),
            coefficient_table(names, inner.params, inner.bse, inner.pvalues, limits, alpha),
        ]
        notes = ["The data have been removed from this result."]
    more, advice = ([], []) if options.get("slim") else _additions(inner, analysis, names)
    return Summary(tables, more, [*notes, *_own_notes(analysis, notes), *advice])


@one_at_a_time
def summary2(inner: Any, *args: Any, **kwargs: Any) -> Summary2:
    result: Summary2 = inner.summary2(*args, **kwargs)
    result.__class__ = Summary2
    for note in _own_notes(inner._analysis, result.extra_txt):
        result.add_text(note)
    return result
