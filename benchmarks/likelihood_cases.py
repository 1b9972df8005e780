"""True deletions of likelihood models, against the time of the one fit that they start from.

The model is built beforehand, so the peer is statsmodels' `fit` alone. A ratio of 0.5 means that
the jackknife takes twice as long as that fit.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import statsmodels.api as sm
from harness import Case

import jackreg

MILLION = 1_000_000
families, links = sm.families, sm.families.links


def design(n: int, p: int, kind: str = "normal") -> tuple[Any, Any]:
    """Regressors with a constant, and a linear predictor whose spread does not grow with p."""
    x, slopes = np.random.default_rng(0).normal(size=(n, p)), np.linspace(-1.5, 1.5, p) / p**0.5
    if kind == "lognormal regressors":
        x, slopes = np.exp(1.5 * x), slopes / 20
    elif kind == "200 events":
        slopes[0] = np.log(200 / n) - slopes[1:] @ slopes[1:] / 2
    elif kind == "dummies of 30 to 300 rows":
        x[:, 1:4] = np.arange(n)[:, None] % (n // np.array([30, 100, 300])) == [0, 1, 2]
    x[:, 0] = 1
    return x, x @ slopes


def binary(eta: Any) -> Any:
    return 1.0 * (np.random.default_rng(1).logistic(size=len(eta)) < eta)


def logit(n: int, p: int, kind: str = "normal") -> Any:
    x, eta = design(n, p, kind)
    return sm.Logit(binary(eta), x)


def _errors(fit: Any, **options: Any) -> Any:
    return jackreg.jackknife(fit, progress=False, **options).bse


def against_fit(
    name: str, model: Any, target: float | None = None, larger: Any = None, **options: Any
) -> Case:
    fit = partial(model.fit, disp=0)
    ours = partial(_errors, fit(), **options)
    return Case(name, ours, "statsmodels' fit", fit, target, tolerance=None, larger=larger)


def _logit_errors(n: int, kind: str) -> Any:
    return partial(_errors, logit(n, 10, kind).fit(disp=0))


def glm_rows(n: int = MILLION) -> Iterator[Case]:
    """Each family, by rows."""
    size, rng, (x, eta) = f"n={n:,}, p=10", np.random.default_rng(2), design(n, 10)
    yield against_fit(f"Logit, {size}", sm.Logit(binary(eta), x), target=0.5)
    yield against_fit(f"Probit, {size}", sm.Probit(binary(eta), x))
    exposure = rng.uniform(0.5, 2, n)
    counts = rng.poisson(exposure * np.exp(eta))
    yield against_fit(f"Poisson with exposure, {size}", sm.Poisson(counts, x, exposure=exposure))
    for name, y, family in (
        ("cloglog", binary(eta), families.Binomial(links.CLogLog())),
        ("negative binomial", counts, families.NegativeBinomial(alpha=0.5)),
        ("log gamma", rng.gamma(2, np.exp(eta) / 2), families.Gamma(links.Log())),
    ):
        yield against_fit(f"GLM, {name}, {size}", sm.GLM(y, x, family))


def glm_designs(n: int = 50_000) -> Iterator[Case]:
    """Unbalanced designs at middle sizes. Ten times the rows should take ten times as long."""
    for kind in ("normal", "lognormal regressors", "200 events", "dummies of 30 to 300 rows"):
        for rows in (n // 10, n):
            larger = partial(_logit_errors, 10 * rows, kind)
            name = f"Logit, {kind}, n={rows:,}, p=10"
            yield against_fit(name, logit(rows, 10, kind), larger=larger)


def glm_groups(n: int = MILLION) -> Iterator[Case]:
    model = logit(n, 10)
    for count in (n // 5, n // 100, 100, 10):
        groups = np.random.default_rng(3).integers(count, size=n)
        yield against_fit(f"Logit, n={n:,}, p=10, {count:,} groups", model, groups=groups)


def glm_width(n: int = 100_000) -> Iterator[Case]:
    """The time against p."""
    for p in (2, 5, 10, 20, 50, 100):
        yield against_fit(f"Logit, n={n:,}, p={p}", logit(n, p))
