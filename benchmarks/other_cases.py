"""Refitted models, JEWLS, jackknife+, the bootstrap and the rank estimators."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from harness import Case
from linear_cases import MILLION, as_frame, sample

import jackreg


def skewed_sample(n: int, p: int) -> tuple[Any, Any]:
    """A constant and uncentred lognormal regressors, with heavy-tailed errors."""
    rng = np.random.default_rng(0)
    x = 3 + rng.lognormal(size=(n, p))
    x[:, 0] = 1
    return x @ rng.normal(size=p) + rng.standard_t(3, n), x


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
    )
    yield from _many_cells()


def _experiment(cells: int, unequal: bool = False) -> tuple[Any, Any]:
    """Four runs a cell, of which every third cell loses one if `unequal`."""
    rng, (y, x) = np.random.default_rng(1), skewed_sample(cells, 4)
    table = y[:, None] + rng.standard_t(3, (cells, 4)) * rng.uniform(1, 10, (cells, 1))
    if unequal:
        table[::3, 0] = np.nan
    return table, x


def _jewls_summary(cells: int, method: str, unequal: bool, long: bool) -> Callable[[], Any]:
    table, x = _experiment(cells, unequal)
    if not long:
        return lambda: str(jackreg.JEWLS(table, x).fit(method).summary())
    frame, formula = as_frame(table.ravel(), np.repeat(x, table.shape[1], axis=0))
    return lambda: str(jackreg.jewls(formula, frame).fit(method).summary())


def _many_cells() -> Iterator[Case]:
    table, x = _experiment(20_000)

    def ewls_summary() -> Any:
        weights = table.shape[1] / table.var(axis=1, ddof=1)
        return str(sm.WLS(table.mean(axis=1), x, weights).fit().summary())

    for name, *options in (
        ("delete-one", "delete-one", False, False),
        ("halves", "halves", False, False),
        ("single", "single", False, False),
        ("unequal runs", "delete-one", True, False),
        ("from a formula", "delete-one", False, True),
    ):
        yield Case(
            f"JEWLS summary, 20,000 cells, {name}",
            _jewls_summary(20_000, *options),
            "one WLS summary",
            ewls_summary,
            tolerance=None,
            larger=partial(_jewls_summary, 200_000, *options),
        )


def _own_intervals(n: int, p: int) -> Callable[[], Any]:
    y, x = skewed_sample(n, p)
    return lambda: jackreg.OLS(y, x).fit().predict_interval()[["lower", "upper"]]


def _intervals_from_all_rows(y: Any, x: Any, count: int) -> Any:
    """The 90% jackknife+ limits of the first rows, each from every deletion."""
    q = np.linalg.qr(x)[0]
    fitted = q @ (q.T @ y)
    deleted = (y - fitted) / (1 - np.sum(q**2, axis=1))
    predicted, order = fitted[:count, None] - q[:count] @ q.T * deleted, -(-9 * (len(y) + 1) // 10)
    lower = np.partition(predicted - np.abs(deleted), len(y) - order)[:, len(y) - order]
    upper = np.partition(predicted + np.abs(deleted), order - 1)[:, order - 1]
    return np.column_stack([lower, upper])


def prediction() -> Iterator[Case]:
    for n, p, count in ((2000, 5, 2000), (20_000, 5, 200), (20_000, 20, 200)):
        yield Case(
            f"predict_interval on its own rows, n={n:,}, p={p}",
            _own_intervals(n, p),
            "every deletion for every row",
            partial(_intervals_from_all_rows, *skewed_sample(n, p), count),
            tolerance=1e-8 if count == n else None,
            times=n / count,
            larger=partial(_own_intervals, 10 * n, p),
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
    for n, slopes, groups, rounded in (
        (1000, 5, None, False),
        (3000, 3, None, False),
        (3000, 3, None, True),
        (100_000, 5, 50, False),
        (1000, 20, 20, False),
        (1000, 40, 20, False),
    ):
        y, design = skewed_sample(n, slopes + 1)
        frame, formula = as_frame(y.round() if rounded else y, design)
        name = f"rank_regression, n={n:,}, {slopes} slopes"
        yield Case(
            name + (f", {groups} groups" if groups else "") + (", rounded" if rounded else ""),
            partial(_rank_errors, formula, frame, np.arange(n) % groups if groups else None),
            f"{groups or n:,} QuantReg fits",
            partial(_median_regression, frame),
            tolerance=None,
            times=groups or n,
        )


def _rank_errors(formula: str, frame: pd.DataFrame, groups: Any) -> Any:
    return jackreg.rank_regression(formula, frame).fit(groups=groups, progress=False).bse


def _median_regression(frame: pd.DataFrame) -> Any:
    return sm.QuantReg(frame["y"], sm.add_constant(frame.drop(columns="y"))).fit().params
