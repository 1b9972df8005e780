"""The summary of a jackknifed statsmodels result."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from jackreg.core.distribution import Distribution
from jackreg.engine.fit import Fit
from jackreg.engine.jackknife import Engine
from jackreg.engine.notes import texts
from jackreg.inputs.options import ADJUSTED
from jackreg.report import diagnostics, general_summary
from jackreg.report.choice import Shown, chosen_coefficients
from jackreg.report.coefficients import (
    Additions,
    Estimates,
    abridged,
    printed_reference,
    variances_used,
)
from jackreg.report.headings import follow_jackknife, heading_notes, replace_in_frame
from jackreg.report.tables import Summary, Summary2, Table, facts
from jackreg.statsmodels_adapter.overrides import Overrides
from jackreg.threads import ignoring_warnings, one_at_a_time

#: statsmodels prints standard errors to three decimals.
_LEAST_PRINTED = 1e-3


def _adjusted(inner: Overrides) -> Distribution | None:
    """The distribution, if the tests use K and a."""
    distribution = inner._engine.distribution
    return distribution if distribution and distribution.adjustment and inner.use_t else None


def _coefficients(inner: Overrides, names: Sequence[Any], alpha: float) -> Table:
    columns = (np.ravel(each, order="F") for each in (inner.params, inner.bse, inner.pvalues))
    params, errors, pvalues = columns
    limits = inner.conf_int(alpha).reshape(-1, 2)
    used, letter = variances_used(inner._engine.distribution), "t" if inner.use_t else "z"
    reference = printed_reference(adjusted) if (adjusted := _adjusted(inner)) else None
    return Estimates(names, params, errors, pvalues, limits, alpha, reference, used, letter).table()


def _needs_own_table(inner: Overrides) -> bool:
    """statsmodels' table has no place for K and a, and would print a small error as 0.000.

    Nor has it one for the variance that two-way groups use. That of a GEE calls every statistic z.
    """
    if inner._engine.active is None:
        return False
    if inner._engine.method.two_way is not None:
        return True
    rounded_away = (inner.bse > 0) & (inner.bse < _LEAST_PRINTED)
    mislabelled = inner.use_t and hasattr(inner, "cov_struct")
    return bool(_adjusted(inner) or rounded_away.any() or mislabelled)


def _is_binary(engine: Engine[Fit], column: int) -> bool:
    exog = engine.fit.exog if engine.fit.has_data else None
    return exog is not None and bool(np.isin(exog[:, column], (0, 1)).all())


def _additions(inner: Overrides, names: Sequence[Any], shown: Shown, slim: bool) -> Additions:
    stock = inner._engine.active is None and inner.cov_type != "nonrobust"
    extra = inner.cov_type.removeprefix("jk-") if stock or inner.cov_type == ADJUSTED else None
    engine, errors = inner._engine, np.ravel(inner.bse, order="F")
    more = diagnostics.full_additions(engine, names, shown, errors, extra, slim=slim)
    if more.tables and engine.fit.design is None:
        method = engine.method
        for own in [method] if method.two_way is None else engine.terms(method).groupings:
            more.tables.extend(
                general_summary.influential_units(engine, own, names, errors, shown.positions)
            )
    return more


def _stock_notes(text: str | None) -> list[str]:
    notes = re.split(r"(?:^|\n)\[\d+\] ", (text or "").removeprefix("Notes:"))
    return [" ".join(note.split()) for note in notes if note.strip()]


def _own_notes(engine: Engine[Fit], present: list[str]) -> list[str]:
    """Those that statsmodels has not printed, as it does the description for a linear model."""
    active = engine.active
    notes = [
        *([] if active is None else [active.description, *active.cautions]),
        *texts(engine.fit.notes),
    ]
    return [note for note in notes if not any(note in other for other in present)]


def _shown(inner: Overrides, names: Sequence[Any], coefs: Any) -> Shown:
    """Coefficients may be chosen by the model's names, also where `xname` has replaced those."""
    own = inner._engine.fit.labels.names
    if coefs is not None and names != own:
        wanted = [coefs] if np.ndim(coefs) == 0 else coefs
        coefs = [
            j
            for coef in wanted
            for j in chosen_coefficients([coef], names if coef in names else own, [])
        ]
    shown = Shown.of(coefs, names, partial(_is_binary, inner._engine))
    return shown.without(inner._engine.folded()) if coefs is None else shown


@one_at_a_time
def summary(
    inner: Overrides, yname: Any, xname: Any, title: Any, alpha: float, coefs: Any, **options: Any
) -> Summary:
    engine: Engine[Fit] = inner._engine
    xname = general_summary.given_names(inner, xname, options)
    names = general_summary.all_names(inner, xname)
    shown, slim = _shown(inner, names, coefs), bool(options.get("slim"))
    if not engine.fit.has_closed_form:
        options.pop("slim", None)  # Only the linear models of statsmodels take it.
    rest: list[Any] = []
    coefficients: Any = None
    is_second_form = engine.fit.has_data and general_summary.has_second_form(inner)
    if is_second_form:
        if general_summary.is_mixed(inner):  # Its table is text, which is read and rounded again.
            options.setdefault("float_format", "%.17g")
        stock = inner.summary2(yname=yname, xname=xname, title=title, alpha=alpha, **options)
        _name_variances(stock, inner)
        heading, coefficients, notes = general_summary.SecondForm.of(stock, inner)
        heading, remarks = follow_jackknife(heading, inner), []
    elif engine.fit.has_data:
        # The summary reports these tests of normality whether or not anyone wants them.
        normality = ".*(kurtosistest|omni_normtest|Precision loss)"
        with ignoring_warnings(normality), np.errstate(all="ignore"):
            stock = inner.summary(yname=yname, xname=xname, title=title, alpha=alpha, **options)
        (heading, coefficients, *rest), notes = stock.tables, _stock_notes(stock.extra_txt)
        heading, remarks = follow_jackknife(heading, inner), heading_notes(inner, slim)
    else:
        items = [
            ("Dep. Variable", yname or inner.model.endog_names),
            ("Covariance Type", inner.cov_type),
        ]
        heading = facts(title or f"{engine.fit.model_name} Regression Results", items)
        remarks = []
        notes = ["The data have been removed from this result."]
    # Long runs of dummies keep their lines here, unless the fit has nothing to say of them.
    listed = (
        shown if coefs is not None else Shown(list(range(len(names))), {}).without(engine.folded())
    )
    is_chosen = coefs is not None or bool(listed.silent)
    if not is_second_form and (coefficients is None or is_chosen or _needs_own_table(inner)):
        coefficients = _coefficients(inner, names, alpha)
    if is_chosen:
        (coefficients,) = abridged([coefficients], names, listed)
    more = _additions(inner, names, shown, slim)
    notes += [*_own_notes(engine, notes), *more.notes, *remarks]
    return Summary([heading, coefficients, *rest], more.tables, notes)


def _name_variances(summary: Any, inner: Overrides) -> None:
    """Add the column of two-way groups to a `summary2`, which has a table for each equation."""
    if (used := variances_used(inner._engine.distribution)) is not None:
        for table in summary.tables[1:]:
            if len(table) <= len(used):
                table["Variance"], used = used[: len(table)], used[len(table) :]


@one_at_a_time
def summary2(inner: Overrides, *args: Any, **kwargs: Any) -> Summary2:
    result: Summary2 = inner.summary2(*args, **kwargs)
    result.__class__ = Summary2
    replace_in_frame(result.tables[0], inner)
    if adjusted := _adjusted(inner):
        result.tables[1]["K"], result.tables[1]["a"] = adjusted.reference()
    _name_variances(result, inner)
    for note in _own_notes(inner._engine, result.extra_txt) + heading_notes(inner, slim=False):
        result.add_text(note)
    return result
