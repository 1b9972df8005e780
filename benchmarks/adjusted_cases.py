"""What the adjustment, the display of a result and the Anderson-Rubin set add to a fit's time."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import statsmodels.api as sm
from harness import Case
from statsmodels.miscmodels.ordinal_model import OrderedModel

import jackreg


def _sample(n: int, count: int) -> tuple[Any, ...]:
    rng = np.random.default_rng(0)
    x, groups = sm.add_constant(rng.normal(size=(n, 5))), np.sort(rng.integers(count, size=n))
    return rng, x, groups, x[:, 1:].sum(axis=1) / 4 + rng.normal(0, 0.5, count)[groups]


def _fits(n: int, count: int) -> Iterator[tuple[str, Any, Any]]:
    rng, x, groups, eta = _sample(n, count)
    counts = rng.poisson(np.exp(1 + eta) * rng.gamma(2, 0.5, n))
    yield "NegativeBinomial", sm.NegativeBinomial(counts, x).fit(disp=0, maxiter=500), groups
    levels = np.digitize(eta + rng.logistic(size=n), [-1, 1])
    ordered = OrderedModel(levels, x[:, 1:], distr="logit")
    yield "OrderedModel", ordered.fit(method="bfgs", disp=0), groups
    yield "PHReg", sm.PHReg(rng.exponential(np.exp(-eta)), x[:, 1:]).fit(), groups
    yield "MixedLM", sm.MixedLM(eta + rng.normal(size=n), x, groups).fit(), groups
    yield "GEE", sm.GEE(counts, x, groups, family=sm.families.Poisson()).fit(), groups


def _pvalues(fit: Any, cov_type: str, groups: Any) -> Any:
    return jackreg.jackknife(fit, cov_type, groups=groups, progress=False).pvalues


def adjustment() -> Iterator[Case]:
    """K and a may cost as much as the deletions do, which is a ratio of 0.5."""
    for n, count in ((300, 10), (3000, 30)):
        for name, fit, groups in _fits(n, count):
            ours, peer = (partial(_pvalues, fit, t, groups) for t in ("jk-adjusted", "jk-balanced"))
            case = f"adjusted {name}, n={n:,}, {count} groups"
            yield Case(case, ours, "jk-balanced", peer, target=0.5, tolerance=None)


def displays() -> Iterator[Case]:
    for n in (1000, 100_000):
        rng, x, groups, eta = _sample(n, 30)
        data = {"y": eta + rng.normal(size=n), "d": eta, "z": x[:, 1]}
        fit = partial(jackreg.OLS(data["y"], x).fit, "jk-adjusted", groups=groups)
        ours, peer = (lambda f=fit: repr(f())), (lambda f=fit: str(f().summary()))
        yield Case(f"fit and display, n={n:,}", ours, "fit and summary", peer, tolerance=None)
        model = jackreg.iv("y ~ d", data, endogenous="d", instruments="z")
        fit = partial(model.fit, "jk-adjusted", groups=groups)
        yield Case(f"Anderson-Rubin, n={n:,}", fit().anderson_rubin, "the fit", fit, tolerance=None)
