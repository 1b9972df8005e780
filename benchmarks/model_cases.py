"""The models that are refitted through their own likelihood, against a plain loop of refits."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import statsmodels.api as sm
from harness import Case

import jackreg

#: The loop refits without this many units, and its time is scaled up to all of them.
_LOOPED = 20


def _case(name: str, fit: Callable[..., Any], units: Any, tolerance: float = 1e-5) -> Case:
    """`fit` takes the rows to keep, and the estimate to start from."""
    full = fit(units >= 0, None)
    start = np.ravel(full.params, order="F")

    def loop() -> Any:
        return [np.ravel(fit(units != unit, start).params, order="F") for unit in range(_LOOPED)]

    return Case(
        name,
        lambda: jackreg.jackknife(full, progress=False).params_deleted[:_LOOPED],
        "loop of warm refits",
        loop,
        tolerance=tolerance,
        times=(units.max() + 1) / _LOOPED,
    )


def models(n: int = 1000) -> Iterator[Case]:
    rng, rows, groups = np.random.default_rng(0), np.arange(n), np.arange(n) // 10
    x = sm.add_constant(rng.normal(size=(n, 4)))
    eta = x @ [0.5, 0.3, -0.3, 0.2, 0]
    counts = rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, n))
    levels = np.digitize(eta + rng.logistic(size=n), [0, 1])
    times, died = rng.exponential(np.exp(-eta)), rng.random(n) < 0.7
    y = eta + rng.normal(size=n)[groups] + rng.normal(size=n)

    def negative_binomial(keep: Any, start: Any) -> Any:
        return sm.NegativeBinomial(counts[keep], x[keep]).fit(start, gtol=1e-7, disp=0)

    def multinomial(keep: Any, start: Any) -> Any:
        return sm.MNLogit(levels[keep], x[keep]).fit(start, disp=0)

    def hazards(keep: Any, start: Any) -> Any:
        return sm.PHReg(times[keep], x[keep, 1:], died[keep]).fit(start_params=start)

    def gee(keep: Any, start: Any) -> Any:
        structure = sm.cov_struct.Exchangeable()
        return sm.GEE(y[keep], x[keep], groups[keep], cov_struct=structure).fit(start_params=start)

    def mixed(keep: Any, start: Any) -> Any:
        return sm.MixedLM(y[keep], x[keep], groups[keep]).fit(start, gtol=1e-7)

    yield _case(f"NegativeBinomial, n={n:,}, p=6", negative_binomial, rows)
    yield _case(f"MNLogit, n={n:,}, p=10", multinomial, rows)
    yield _case(f"PHReg, n={n:,}, p=4", hazards, rows)
    yield _case(f"GEE, {n // 10:,} groups of 10, p=5", gee, groups)
    yield _case(f"MixedLM, {n // 10:,} groups of 10, p=6", mixed, groups)
