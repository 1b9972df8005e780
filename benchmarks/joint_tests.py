"""The calibration study of joint tests: how often a nominal 5% F test rejects a true hypothesis."""

import warnings
import zlib
from collections import defaultdict
from itertools import product
from typing import NamedTuple

import numpy as np
import statsmodels.api as sm
from calibration_studies import GROUPS, noise
from harness import print_headings, print_row
from joblib import Parallel, delayed

import jackreg

LEVEL = 0.05
RUNS = 2000
RESTRICTIONS = (2, 3)
ERRORS = ("normal", "unequal")
DESCRIPTION = """\
The percentage of nominal 5% F tests that reject, when the q tested slopes are truly zero. Each
model has a constant and three regressors, and K is the least of the three slopes' adjusted degrees
of freedom. Errors are normal; unequal ones have a spread that grows with the first regressor's
distance from its mean. With groups, half of the error variance is shared within a group.
The last column is the percentage of tests that are NaN, which count as not rejecting."""


class Design(NamedTuple):
    regressors: np.ndarray
    groups: np.ndarray | None = None


def _arms(sizes: list[int]) -> np.ndarray:
    """Dummies for three treatments, given the sizes of those and then of the control."""
    return np.repeat(np.eye(4)[:, :3], sizes, axis=0)


_FIXED = np.random.default_rng(0)
_EQUAL_GROUPS = np.repeat(np.arange(20), 5)
DESIGNS = {
    "40 rows, 4 equal arms": Design(_arms([10, 10, 10, 10])),
    "50 rows, lognormal": Design(_FIXED.lognormal(size=(50, 3))),
    "30 rows, 3 treated arms of 3": Design(_arms([3, 3, 3, 21])),
    "20 groups, 4 equal arms": Design(_arms([5, 5, 5, 5])[_EQUAL_GROUPS], _EQUAL_GROUPS),
    "10 unequal groups": Design(
        _FIXED.normal(size=(10, 3))[GROUPS] + _FIXED.normal(size=(len(GROUPS), 3)), GROUPS
    ),
    "20 groups, 3 treated arms of 2": Design(_arms([2, 2, 2, 14])[_EQUAL_GROUPS], _EQUAL_GROUPS),
}


def _response(rng: np.random.Generator, design: Design, errors: str) -> np.ndarray:
    x, groups = design
    y = noise(rng, errors, len(x))
    if groups is not None:
        y = (y + noise(rng, errors, groups.max() + 1)[groups]) / 2**0.5
    if errors == "unequal":
        y = y * (0.5 + np.abs(x[:, 0] - x[:, 0].mean()) / x[:, 0].std())
    return y


def _fits(y: np.ndarray, design: Design) -> dict[str, sm.regression.linear_model.RegressionResults]:
    x, groups = sm.add_constant(design.regressors), design.groups
    stock, model = sm.OLS(y, x), jackreg.OLS(y, x)
    fits = {"usual": stock.fit()}
    if groups is None:
        fits["HC3"] = stock.fit(cov_type="HC3", use_t=True)
    else:
        fits["cluster"] = stock.fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)
    for cov_type in ("jk-balanced", "jk-adjusted"):
        fits[cov_type] = model.fit(cov_type=cov_type, groups=groups)
    return fits


def _pvalues(name: str, errors: str) -> dict[str, np.ndarray]:
    """For each test, its p-values: a row for each run, and a column for each q."""
    warnings.simplefilter("ignore")
    design, rng = DESIGNS[name], np.random.default_rng(zlib.crc32(f"{name}/{errors}".encode()))
    hypotheses = [np.eye(4)[1 : q + 1] for q in RESTRICTIONS]
    pvalues = defaultdict(list)
    for _ in range(RUNS):
        for test, fit in _fits(_response(rng, design, errors), design).items():
            pvalues[test].append([float(fit.f_test(each).pvalue) for each in hypotheses])
    return {test: np.array(each) for test, each in pvalues.items()}


def _least_df(design: Design) -> float:
    """K depends on the design alone, so any response gives it."""
    y = _response(np.random.default_rng(0), design, "normal")
    return _fits(y, design)["jk-adjusted"].df_adjusted[1:].min()


def report() -> None:
    keys = list(product(DESIGNS, ERRORS))
    cells = Parallel(n_jobs=-1)(delayed(_pvalues)(*key) for key in keys)
    outcomes = dict(zip(keys, cells, strict=True))
    error = 100 * (LEVEL * (1 - LEVEL) / RUNS) ** 0.5
    print(
        f"\n## Joint tests\n\n{DESCRIPTION}\n"
        f"{RUNS:,} runs a cell: standard error {error:.1f} points.\n"
    )
    columns = [f"{errors}, q = {q}" for errors, q in product(ERRORS, RESTRICTIONS)]
    print_headings(["design", "test", *columns, "NaN"])
    for name, design in DESIGNS.items():
        label = f"{name} (K = {_least_df(design):.1f})"
        for test in outcomes[name, ERRORS[0]]:
            pvalues = np.hstack([outcomes[name, errors][test] for errors in ERRORS])
            shares = [*np.mean(pvalues < LEVEL, axis=0), np.isnan(pvalues).mean()]
            print_row([label, test, *(f"{100 * share:.1f}" for share in shares)])
            label = ""
