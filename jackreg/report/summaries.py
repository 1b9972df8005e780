"""The summary of a jackknifed statsmodels result."""

import re
from typing import Any

import numpy as np

from jackreg.analysis.interface import Analysis
from jackreg.analysis.kinds.linear_fit import LinearAnalysis
from jackreg.core.arrays import Array, squares
from jackreg.core.linear.units import Units
from jackreg.inputs.options import ADJUSTED, BALANCED, DELETE_D, WEIGHTED, Method
from jackreg.report.tables import Summary, Summary2, Table, column, facts
from jackreg.report.threads import ignoring_warnings, one_at_a_time
from jackreg.results.estimate import coefficient_table
from jackreg.statsmodels_adapter.data import model_data

_INFLUENTIAL = 5
COMPARED = "Estimates and standard errors compared"


def errors_by_type(analysis: LinearAnalysis, method: Method) -> dict[str, Array]:
    """The standard errors of the types that suit the method's units, with its own options."""
    names = {BALANCED: "balanced"}
    if method.groups is None:
        d = method.d if method.cov_type == DELETE_D else 1
        names |= {WEIGHTED: "weighted", DELETE_D: f"delete-{d}"}
    errors = {"usual": analysis.usual_errors()}
    for cov_type, name in names.items():
        own = method if cov_type == method.cov_type else method.switched(cov_type, analysis.offered)
        errors[name] = analysis.inference(own).distribution.errors()
    return errors


def comparison(analysis: Analysis, method: Method, names: Any, more: dict[str, Any]) -> Table:
    """The papers' comparison: plain and jackknifed estimates, and their standard errors."""
    balanced = (
        method if method.cov_type == BALANCED else method.switched(BALANCED, analysis.offered)
    )
    if isinstance(analysis, LinearAnalysis):
        plain, errors = "least sq.", errors_by_type(analysis, method)
    else:
        errors = {
            "usual": analysis.usual_errors(),
            "balanced": analysis.inference(method).distribution.errors(),
        }
        plain = "model"
    columns = {f"estimate\n{plain}": analysis.params}
    columns["estimate\njackknifed"] = analysis.params - analysis.bias(balanced)
    columns |= {f"std err\n{name}": values for name, values in errors.items()}
    return Table.of(COMPARED, names, columns | more)


def effective_counts(units: Units) -> Array:
    return np.where(units.solution.estimable.is_aliased(), np.nan, units.effective_count())


def dominance_note(units: Units, counts: Array, names: Any, noun: str) -> list[str]:
    """Recommend the adjusted jackknife where a few units carry an estimable coefficient."""
    counts = np.where(units.estimable.is_blocked(), np.inf, counts)
    j = int(np.argmin(counts))
    if not counts[j] < min(12, 0.6 * units.count):
        return []
    return [
        f"A few {noun}s dominate the design: {names[j]} rests on effectively {counts[j]:.1f} of "
        f"{units.count:,}, so its interval is likely too short. Use cov_type='{ADJUSTED}'."
    ]


def adjustment_table(names: Any, df: Array, scale: Array) -> Table:
    return Table.of(
        "Reference law t(K) / a", names, {"df (K)": column(df, 2), "scale (a)": column(scale)}
    )


def _influential(analysis: LinearAnalysis) -> Table:
    resid, leverage = analysis.influence_points()
    units = analysis.unit_labels(analysis.method.groups)
    c = len(resid) * leverage * resid**2
    top = np.argpartition(-c, min(_INFLUENTIAL, len(c)) - 1)[:_INFLUENTIAL]
    top = top[np.argsort(-c[top], kind="stable")]
    columns: dict[str, Any] = {"resid R": resid[top]}
    if analysis.method.groups is not None:
        columns = {"rows": [f"{size:,}" for size in np.bincount(analysis.method.groups.codes)[top]]}
    columns |= {"leverage w": leverage[top], "discrepancy c": c[top]}
    columns["share of c"] = [f"{share:.1%}" for share in c[top] / (c.sum() or np.nan)]
    return Table.of(f"Most influential {units.noun}s", units.index[top], columns)


def _additions(inner: Any, analysis: Analysis, names: Any) -> tuple[list[Table], list[str]]:
    method, distribution, more = analysis.method, analysis.distribution, {}
    tables: list[Table] = []
    notes: list[str] = []
    if distribution is not None and distribution.adjustment is not None:
        tables.append(adjustment_table(names, *distribution.reference()))
    if not model_data.has_data(analysis.model) or analysis.df_resid <= 0:
        return tables, notes
    if isinstance(analysis, LinearAnalysis):
        units, noun = analysis.units(method.groups), "row" if method.groups is None else "group"
        counts = effective_counts(units)
        if method.cov_type != ADJUSTED:
            notes += dominance_note(units, counts, names, noun)
        if distribution is not None and len(names) > inner.k_constant and np.isnan(inner.fvalue):
            notes.append(
                "The overall F test is not available under this covariance; use f_test on fewer "
                "terms."
            )
        tables.append(_influential(analysis))
    elif method.groups is not None:
        counts = 1 / squares(analysis.group_columns(method.groups)[1].T)
    if method.groups is not None:
        more["effective\ngroups"] = [f"{count:.1f}" for count in counts]
    return [comparison(analysis, method, names, more), *tables], notes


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
    if model_data.has_data(inner.model):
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
