"""Making the heading of statsmodels' summaries true of a jackknife."""

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable

from jackreg.inputs.options import ADJUSTED
from jackreg.inputs.two_way import group_counts
from jackreg.report.tables import side_by_side
from jackreg.statsmodels_adapter.overrides import Overrides

_F_TEST, _RATIO_TEST = "F-statistic:", "LLR p-value:"
#: The lines in which a model counts groups of its own.
_OWN_GROUPS = ("no. groups:", "no. clusters:", "num groups:")


def _has_own_df(inner: Overrides) -> bool:
    """Whether the tests have other degrees of freedom than the heading's Df Residuals."""
    method = inner._engine.method
    return method.groups is not None or method.cov_type == ADJUSTED


def _line(inner: Overrides, name: str, value: str) -> tuple[str, str]:
    if name == _RATIO_TEST:
        return "Jackknife Wald p:", f"{inner._overall().pvalue:.4g}"
    if name == _F_TEST and _has_own_df(inner) and np.isfinite((test := inner._overall()).f):
        df = f"{test.df_denom:.3g}" if test.df_denom < 1000 else f"{test.df_denom:.0f}"
        return f"F-statistic ({test.df_num:.0f}, {df}):", value
    return name, value


def follow_jackknife(heading: SimpleTable, inner: Overrides) -> SimpleTable:
    """Give the F test its degrees of freedom, replace the likelihood ratio, and count groups."""
    if inner._engine.active is None:
        return heading
    cells = [[str(cell).strip() for cell in row] for row in heading.data]
    lines = [(row[i], row[i + 1]) for i in (0, 2) for row in cells]
    changed = [_line(inner, name, value) for name, value in lines]
    left, right = changed[: len(cells)], changed[len(cells) :]
    if inner._engine.fit.solution.absorbed:
        changed.append(("Within R-squared:", f"{inner.rsquared_within:.3f}"))
        right = [line for line in right if line[0]]
        right.insert(2, changed[-1])
    if (groups := inner._engine.method.groups) is not None:
        counts_own = any(name.lower() in _OWN_GROUPS for name, _ in lines)
        count = "Jackknife groups:" if counts_own else "No. Groups:", group_counts(groups, "d")
        right = [line for line in right if line[0]] + [count]
    elif changed == lines:
        return heading
    return side_by_side(heading.title.strip(), left, right)


def replace_in_frame(heading: pd.DataFrame, inner: Overrides) -> None:
    """The same changes of lines, in the heading of a `summary2` that nobody else holds."""
    if inner._engine.active is None:
        return
    for row, column in np.argwhere(heading.isin([_F_TEST, _RATIO_TEST]).to_numpy()):
        line = _line(inner, heading.iat[row, column], heading.iat[row, column + 1])
        heading.iat[row, column], heading.iat[row, column + 1] = line


def heading_notes(inner: Overrides, slim: bool) -> list[str]:
    """What in the heading the jackknife cannot give, and what does not come from it."""
    engine = inner._engine
    if engine.active is None:
        return []
    notes, linear = [], engine.fit.has_closed_form
    if linear and len(inner.params) > inner.k_constant and np.isnan(inner.fvalue):
        aliased = engine.fit.solution.estimable.is_aliased().any()
        cause = "with aliased coefficients" if aliased else "under this covariance"
        notes.append(f"The overall F test is not available {cause}; use f_test on fewer terms.")
    if slim:
        return notes
    if linear:
        notes.append(
            "The log-likelihood, AIC, BIC and the tests of the residuals do not use the jackknife: "
            "they assume independent errors of equal variance."
        )
    elif hasattr(type(inner), "llnull") and not hasattr(inner, "cov_struct"):  # A GEE shows none.
        notes.append(
            "Log-likelihoods and the measures of fit do not use the jackknife: they assume "
            "independent rows, with the variance that the model gives them."
        )
    return notes
