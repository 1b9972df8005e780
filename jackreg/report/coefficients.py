"""The table of coefficients, and the summary of an estimate that is built around it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jackreg.core.arrays import Array, Mask
from jackreg.core.distribution import Distribution, Reference, t_values
from jackreg.core.two_way import THREE_TERM, TwoWayDistribution, three_term
from jackreg.errors import check_fraction
from jackreg.report.choice import Shown
from jackreg.report.tables import Summary, Table, numbers

TWO_WAY_TITLE = "The terms of the two-way variance"

#: From here on t is all but normal, and K is printed to three significant digits.
_LARGE_DF = 2000


class Additions(NamedTuple):
    """What stands below the coefficients."""

    tables: list[Table]
    notes: list[str]


class Estimates(NamedTuple):
    """The columns of a table of coefficients. `reference` is given if it varies between them.

    Under two-way groups, `used` names the variance of each. `letter` is "z" for normal tests.
    """

    names: Sequence[Any]
    params: Array
    errors: Array
    pvalues: Array
    limits: Array
    alpha: float
    reference: Reference | None
    used: list[str] | None = None
    letter: str = "t"

    @classmethod
    def of(
        cls, names: Sequence[Any], params: Array, distribution: Distribution, alpha: float
    ) -> "Estimates":
        errors, reference = distribution.errors(), printed_reference(distribution)
        pvalues = distribution.p_values(t_values(params, errors))
        limits = distribution.intervals(params, errors, check_fraction("alpha", alpha))
        varying = distribution.adjustment is not None or distribution.strata is not None
        shown, used = reference if varying else None, variances_used(distribution)
        return cls(names, params, errors, pvalues, limits, alpha, shown, used)

    def table(self, heading: str = "coef") -> Table:
        limits = numbers(self.limits.ravel())
        columns = {
            heading: self.params,
            "std err": self.errors,
            self.letter: [f"{t:.3f}" for t in t_values(self.params, self.errors)],
            f"P>|{self.letter}|": [f"{p:.3f}" for p in self.pvalues],
            f"[{self.alpha / 2:g}": limits[0::2],
            f"{1 - self.alpha / 2:g}]": limits[1::2],
        }
        if self.reference is not None:
            df, scale = np.where(np.isnan(self.errors), np.nan, self.reference)
            if np.all(self.reference.scale == 1):
                columns["df"] = [f"{each:.1f}" for each in df]
            else:
                columns["K"] = [_df_text(each) for each in df]
                columns["a"] = [f"{each:.3f}" for each in scale]
        if self.used is not None:
            columns["variance"] = self.used
        return Table.of("", self.names, columns)


def _df_text(df: float) -> str:
    return f"{float(f'{df:.3g}'):,.0f}" if df >= _LARGE_DF else f"{df:.2f}"


def printed_reference(distribution: Distribution) -> Reference:
    """K and a, as exactly as a table prints them."""

    def agree(low: Reference, high: Reference) -> Mask:
        pairs = zip(low.df, high.df, strict=True)
        return np.array([_df_text(least) == _df_text(most) for least, most in pairs])

    return distribution.reference_for(agree)


def variances_used(distribution: Distribution | None) -> list[str] | None:
    return distribution.used() if isinstance(distribution, TwoWayDistribution) else None


def two_way_errors(distribution: TwoWayDistribution) -> dict[str, Any]:
    """Columns of the standard errors over each grouping and the cells, and the three-term one."""
    variances = distribution.variances()
    both = three_term(*variances)
    heads = [*(f"std err\nby {name}" for name in distribution.groupings), "std err\ncells"]
    columns: dict[str, Any] = dict(zip(heads, np.sqrt(variances), strict=True))
    columns[f"std err\n{THREE_TERM}"] = ["negative" if v < 0 else v**0.5 for v in both]
    return columns


def abridged(tables: Sequence[Table], names: Sequence[Any], shown: Shown) -> list[Table]:
    """Keep the chosen lines of those tables that have one for each coefficient."""
    if shown.positions == list(range(len(names))):
        return list(tables)
    folded = [f"{term} ({count:,} dummies)" for term, count in shown.folded.items()]
    folded += shown.silent
    stubs = [str(name) for name in names]
    return [
        table.with_rows(shown.positions, folded) if table.stubs == stubs else table
        for table in tables
    ]


def estimate_summary(
    heading: Table, estimates: Estimates, notes: list[str], additions: Additions, coefs: Any
) -> Summary:
    shown = Shown.of(coefs, estimates.names)
    main, *more = abridged([estimates.table(), *additions.tables], estimates.names, shown)
    return Summary([heading, main], more, notes + additions.notes + shown.notes)
