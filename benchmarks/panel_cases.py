"""Absorbed effects, against pyfixest. Model construction is always included."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyfixest
from harness import Case

import jackreg

SLOPES = "y ~ x1 + x2 + x3 + x4 + x5"


def _with_regression(rng: np.random.Generator, frame: pd.DataFrame, effects: Any) -> pd.DataFrame:
    x = {f"x{j}": rng.lognormal(size=len(frame)) + effects / j for j in range(1, 6)}
    return frame.assign(**x, y=x["x1"] + effects + rng.normal(size=len(frame)))


def state_panel(units: int = 50_000) -> pd.DataFrame:
    """Units that are nested in 50 states, each seen in 18 of 20 years on average."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.sort(rng.choice(20 * units, 18 * units, replace=False)), 20)
    frame = pd.DataFrame({"unit": unit, "year": year, "state": rng.integers(50, size=units)[unit]})
    return _with_regression(rng, frame, rng.normal(size=units)[unit] + year / 10)


def workers(count: int = 100_000) -> pd.DataFrame:
    """Workers who change among 1,000 firms in one year of five. Both cross the 50 groups."""
    rng = np.random.default_rng(0)
    worker = np.repeat(np.arange(count), 10)
    spell = np.cumsum((rng.random(len(worker)) < 0.2) | (np.diff(worker, prepend=-1) > 0))
    firm = rng.integers(1000, size=spell[-1] + 1)[spell]
    frame = pd.DataFrame({"worker": worker, "firm": firm, "g": rng.integers(50, size=len(firm))})
    return _with_regression(rng, frame, rng.normal(size=count)[worker] + np.sin(firm))


def _adjusted(data: pd.DataFrame, absorb: list[str], groups: str) -> Any:
    res = jackreg.ols(SLOPES, data, absorb=absorb).fit(cov_type="jk-adjusted", groups=groups)
    return res.pvalues, res.params


def _crv1(data: pd.DataFrame, absorb: list[str], groups: str) -> Any:
    res = pyfixest.feols(f"{SLOPES} | {' + '.join(absorb)}", data, vcov={"CRV1": groups})
    return res.pvalue(), res.coef()


def _slopes(fit: Any, *args: Any) -> Any:
    return fit(*args)[1]


def _balanced(data: pd.DataFrame) -> Any:
    model = jackreg.ols(SLOPES, data, absorb=["worker", "firm"])
    return model.fit(groups="g", center="estimate").bse * (50 / 49) ** 0.5


def _crv3(data: pd.DataFrame) -> Any:
    plain = pyfixest.ssc(k_adj=False, G_adj=False)
    return pyfixest.feols(f"{SLOPES} | worker + firm", data, vcov={"CRV3": "g"}, ssc=plain).se()


def panels() -> Iterator[Case]:
    data, absorb = state_panel(), ["unit", "year"]
    for groups, name, target in (("state", "50 groups", 1), ("unit", "groups = units", None)):
        yield Case(
            f"adjusted p-values, n=9e5, 50,000 units, 20 years, {name}",
            partial(_slopes, _adjusted, data, absorb, groups),
            "pyfixest CRV1",
            partial(_slopes, _crv1, data, absorb, groups),
            target,
            tolerance=1e-6,
            larger=lambda groups=groups: partial(_adjusted, state_panel(500_000), absorb, groups),
        )
    data, absorb = workers(), ["worker", "firm"]
    name = "n=1e6, 100,000 workers and 1,000 firms that cross 50 groups"
    yield Case(
        f"balanced, {name}",
        partial(_balanced, data),
        "pyfixest CRV3",
        partial(_crv3, data),
        10,
        1e-5,
    )
    yield Case(
        f"adjusted p-values, {name}",
        partial(_slopes, _adjusted, data, absorb, "g"),
        "pyfixest CRV1",
        partial(_slopes, _crv1, data, absorb, "g"),
        tolerance=1e-6,
    )
