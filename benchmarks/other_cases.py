"""Refitted models, JEWLS, the bootstrap and the rank estimators."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from harness import Case
from linear_cases import MILLION, as_frame, sample

import jackreg


def refits() -> Iterator[Case]:
    y, x = sample(5000, 10)
    y = 1.0 * (y > 0)

    def loop() -> Any:
        start = sm.Logit(y, x).fit(disp=0).params
        return [
            sm.Logit(np.delete(y, i), np.delete(x, i, axis=0)).fit(start, disp=0).params
            for i in range(5000)
        ]

    yield Case(
        "Logit, n=5,000, p=10",
        lambda: jackreg.jackknife(sm.Logit(y, x).fit(disp=0)).params_deleted,
        "loop of warm refits",
        loop,
        target=10,
        tolerance=1e-6,
    )
    values = x[:, 1].copy()
    yield Case(
        "jackknife_statistic, n=5,000",
        lambda: jackreg.jackknife_statistic(values, np.std).params_deleted,
        "loop of np.delete",
        lambda: [np.delete(values, i).std() for i in range(5000)],
    )


def jewls() -> Iterator[Case]:
    rng, m = np.random.default_rng(0), 200
    x = sample(256, 10)[1]
    table = x[:, [1]] + rng.normal(size=(256, m)) * rng.uniform(1, 10, (256, 1))

    def ewls(part: Any) -> Any:
        return sm.WLS(part.mean(axis=1), x, part.shape[1] / part.var(axis=1, ddof=1)).fit().params

    def loop(whole: Any) -> Any:
        deleted = [ewls(np.delete(whole, j, axis=1)) for j in range(m)]
        return m * ewls(whole) - (m - 1) * np.array(deleted)

    name = "256 cells, m=200, p=10"
    yield Case(
        f"JEWLS, {name}",
        lambda: jackreg.JEWLS(table, x).fit().pseudovalues(),
        "loop of WLS",
        partial(loop, table),
        target=20,
    )
    frame, formula = as_frame(table.ravel(), np.repeat(x, m, axis=0))

    def from_frame() -> Any:
        cell = frame.groupby(list(frame.columns[:-1]), sort=False).ngroup()
        return loop(
            frame["y"].to_numpy()[np.argsort(cell.to_numpy(), kind="stable")].reshape(-1, m)
        )

    yield Case(
        f"jewls from a formula, {name}",
        lambda: jackreg.jewls(formula, frame).fit().pseudovalues(),
        "one pivot, loop of WLS",
        from_frame,
        target=20,
    )


def bootstrap() -> Iterator[Case]:
    n = 10_000
    values = np.random.default_rng(0).normal(size=n)

    def plain() -> Any:
        rng = np.random.default_rng(0)
        return np.std([values[rng.integers(n, size=n)].mean() for _ in range(n)])

    yield Case(
        "jackknife_after_bootstrap, n=B=10,000",
        lambda: jackreg.jackknife_after_bootstrap(values, np.mean, n_resamples=n, rng=0).se_jab,
        "the bootstrap alone",
        plain,
        tolerance=None,
    )
    y, x = sample(2000, 10)
    indices = np.random.default_rng(0).integers(2000, size=(1000, 2000))
    yield Case(
        "regression bootstrap, n=2,000, p=10",
        lambda: jackreg.OLS(y, x).fit().bootstrap(indices=indices).replicates,
        "loop of OLS",
        lambda: [sm.OLS(y[rows], x[rows]).fit().params for rows in indices],
    )


def stored_averages(x: Any) -> Any:
    """Schucany and Sheather's algorithm: sort all averages once, and skip each point's own."""
    first, second = np.triu_indices(len(x))
    averages = (x[first] + x[second]) / 2
    order = np.argsort(averages)[: (len(averages) + len(x)) // 2 + 2]
    first, second, left = first[order], second[order], len(averages) - len(x)
    middle = [(left - 1) // 2, left // 2]
    return [
        averages[order[np.flatnonzero((first != i) & (second != i))[middle]]].mean()
        for i in range(len(x))
    ]


def _deleted(x: Any, **options: Any) -> Any:
    return jackreg.r_estimate(x, **options).params_deleted


def ranks() -> Iterator[Case]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=MILLION)
    for name, values in (
        ("normal", x),
        ("Cauchy", rng.standard_cauchy(MILLION)),
        ("tied to 0.01", x.round(2)),
        ("tied to 1e-6", x.round(6)),
    ):
        larger = (
            None if name != "normal" else lambda: partial(_deleted, rng.normal(size=10 * MILLION))
        )
        yield Case(
            f"hodges_lehmann, n=1e6, {name}",
            partial(_deleted, values),
            "40 argsorts",
            partial(np.argsort, values),
            1,
            None,
            40,
            larger=larger,
        )
    yield Case(
        "hodges_lehmann, n=1,000",
        partial(_deleted, x[:1000]),
        "the paper's algorithm",
        partial(stored_averages, x[:1000]),
    )
    yield Case(
        "r_estimate, normal scores, n=10,000",
        partial(_deleted, x[:10_000], scores="normal"),
        "10,000 argsorts",
        partial(np.argsort, x[:10_000]),
        None,
        None,
        10_000,
    )
    frame, formula = as_frame(*sample(1000, 6))
    yield Case(
        "rank_regression, n=1,000, 5 slopes",
        lambda: jackreg.rank_regression(formula, frame).fit(progress=False).bse,
        "1,000 QuantReg fits",
        partial(_median_regression, frame),
        None,
        None,
        1000,
    )


def _median_regression(frame: pd.DataFrame) -> Any:
    return sm.QuantReg(frame["y"], sm.add_constant(frame.drop(columns="y"))).fit().params
