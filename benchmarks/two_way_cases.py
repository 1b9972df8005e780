"""Two-way groups, against plain two-way clustering. Model construction is always included."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyfixest
import statsmodels.api as sm
from harness import Case
from linear_cases import MILLION, sample
from panel_cases import SLOPES, state_panel

import jackreg


def _crossed(n: int, layout: str) -> tuple[Any, Any, Any]:
    """50 years, crossed with 200 firms or with so many that each cell is one row."""
    if layout == "single rows":
        groups = np.column_stack(np.divmod(np.arange(n), 50))
    else:
        groups = np.random.default_rng(0).integers([200, 50], size=(n, 2))
    return *sample(n, 10), groups


def _jackknife(y: Any, x: Any, groups: Any) -> Any:
    res = jackreg.OLS(y, x).fit(groups=groups)
    return res.pvalues, res.params


def _clustered(y: Any, x: Any, groups: Any) -> Any:
    res = sm.OLS(y, x).fit(cov_type="cluster", cov_kwds={"groups": groups})
    return res.pvalues, res.params


def _absorbed(data: Any) -> Any:
    res = jackreg.ols(SLOPES, data, absorb=["unit", "year"]).fit(groups=["state", "year"])
    return res.pvalues, res.params


def _crv1(data: Any) -> Any:
    res = pyfixest.feols(f"{SLOPES} | unit + year", data, vcov={"CRV1": "state + year"})
    return res.pvalue(), res.coef()


def _estimates(fit: Any, *args: Any) -> Any:
    """The peers have no two-way jackknife, so only the coefficients can be compared."""
    return fit(*args)[1]


def two_way(n: int = MILLION) -> Iterator[Case]:
    for layout in ("100 rows", "single rows"):
        data = _crossed(n, layout)
        yield Case(
            f"two-way p-values, n=1e6, p=10, cells of {layout}",
            partial(_estimates, _jackknife, *data),
            "statsmodels two-way cluster",
            partial(_estimates, _clustered, *data),
            larger=lambda layout=layout: partial(_jackknife, *_crossed(10 * n, layout)),
        )
    panel = state_panel(n // 20)
    yield Case(
        "two-way p-values, n=9e5, 50,000 units and 20 years absorbed, 50 states by 20 years",
        partial(_estimates, _absorbed, panel),
        "pyfixest two-way CRV1",
        partial(_estimates, _crv1, panel),
        tolerance=1e-6,
    )
