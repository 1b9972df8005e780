"""Two-stage least squares, against linearmodels' clustered fit."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from harness import Case
from linear_cases import MILLION

import jackreg

CONTROLS = [f"w{j}" for j in range(5)]
INSTRUMENTS = ["z1", "z2", "z3"]


def sample(n: int, groups: int) -> pd.DataFrame:
    """One endogenous regressor, five controls and three instruments, in groups of unequal size."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 8)), columns=CONTROLS + INSTRUMENTS)
    shares = rng.uniform(1, 4, groups)
    g = rng.choice(groups, n, p=shares / shares.sum())
    error, controls = rng.normal(size=n) + rng.normal(size=groups)[g], data[CONTROLS].sum(axis=1)
    d = data[INSTRUMENTS].sum(axis=1) + controls / 2 + error / 2 + rng.normal(size=n)
    return data.assign(g=g, d=d, y=1 + d - controls + error)


def _ours(data: pd.DataFrame, cov_type: str) -> Any:
    formula = " + ".join(["y ~ d", *CONTROLS])
    model = jackreg.iv(formula, data, endogenous="d", instruments=INSTRUMENTS)
    res = model.fit(cov_type, groups="g")
    return res.params["d"], res.pvalues["d"]


def _peer(data: pd.DataFrame) -> Any:
    from linearmodels.iv import IV2SLS

    model = IV2SLS(data["y"], data[CONTROLS].assign(const=1.0), data["d"], data[INSTRUMENTS])
    res = model.fit(cov_type="clustered", clusters=data["g"])
    return res.params["d"], res.pvalues["d"]


def instruments(n: int = MILLION, groups: int = 2000) -> Iterator[Case]:
    """Our time includes the formula and the first stage's F. The peer's includes neither."""
    data = sample(n, groups)
    for cov_type in ("jk-balanced", "jk-adjusted"):
        yield Case(
            f"iv, {cov_type}, n={n:,}, G={groups:,}",
            partial(_ours, data, cov_type),
            "linearmodels IV2SLS, clustered",
            partial(_peer, data),
            target=1,
        )
