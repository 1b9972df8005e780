"""Each route to the sums over pairs of units gives the K of the definition."""

import warnings

import numpy as np
import pytest
from oracles import close, hansen, wishart_df

import jackreg
from jackreg.core.adjustment import rows as row_pairs


def sample(n, p, heavy=False):
    rng = np.random.default_rng(n + p)
    x = rng.lognormal(size=(n, p))
    x[:, 0] = 1
    if heavy:
        x[:, -1], x[5, 1] = np.arange(n) == 3, 1e3 * n**0.5
    return x[:, 1] + rng.normal(size=n), x


def adjusted(y, x, groups=None):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Moore-Penrose")
        return jackreg.OLS(y, x).fit(cov_type="jk-adjusted", groups=groups)


@pytest.mark.parametrize("heavy", [False, True])
@pytest.mark.parametrize(
    ("n", "p", "count"),
    [(30, 12, None), (120, 4, None), (120, 7, None), (90, 12, 9), (90, 6, 15), (90, 4, 45)],
    ids=["pairs of rows", "grams", "packed", "pairs of groups", "gathered", "summed"],
)
def test_every_route(n, p, count, heavy):
    y, x = sample(n, p, heavy)
    groups = count and np.arange(n) % count
    res = adjusted(y, x, groups)
    close(res.df_adjusted, [hansen(x, r, groups)[0] for r in np.eye(p)], 1e-7)
    contrasts = np.eye(p)[[0, 2]] + np.eye(p)[[2, 2]] / 2
    close(res.f_test(contrasts).df_denom, wishart_df(x, contrasts, groups) - 1, 1e-7)
    if not heavy:
        three = np.eye(p)[:3]
        close(res.f_test(three).df_denom + 2, wishart_df(x, three, groups), 1e-7)


@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize("n", [40, 3000])
def test_the_bounds_hold_the_exact_variance(n, q):
    units = adjusted(*sample(n, 5))._engine.fit.design.units(None)
    tests = np.random.default_rng(0).normal(size=(4, q, 5))
    arguments = units, tests, np.zeros((4, 0, q, 5)), None
    exact, bracket = row_pairs.row_moments(*arguments), row_pairs.row_bracket(*arguments)
    close(bracket.mean, exact.mean)
    assert np.all((bracket.least < exact.variance) & (exact.variance < bracket.most))
