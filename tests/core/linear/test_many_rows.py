"""The shortcuts that only large data take, against the routes that they replace."""

import numpy as np
import pytest
import statsmodels.api as sm
from oracles import close, lstsq

import jackreg
from jackreg.core.linear.centring import Centre
from jackreg.core.linear.least_squares import solve_by_qr
from jackreg.core.rows import Rows

N = 120_000


def sample(offset=0.0):
    rng = np.random.default_rng(0)
    x = offset + rng.lognormal(size=(N, 5))
    x[:, 2] = 3
    return 1e3 + x[:, 1] + 0.01 * x[:, 3] + rng.normal(size=N), x


@pytest.mark.parametrize("offset", [0, 50, 1e4])
@pytest.mark.parametrize("weighted", [False, True])
def test_centred_products_are_as_accurate_as_qr(offset, weighted):
    y, x = sample(offset)
    root = np.linspace(0.5, 2, N) if weighted else None
    rows = Rows(x, y, root)
    assert Centre.of(rows).products(rows) is not None
    res, exact = jackreg.WLS(y, x, 1.0 if root is None else root**2).fit(), solve_by_qr(rows)
    close(res.params, exact.params, 1e-9)
    close(res._analysis.solution.ssr, exact.ssr, 1e-11)
    wx, wy = rows.weighted()
    for i in (0, 777):
        literal = solve_by_qr(Rows(np.delete(wx, i, 0), np.delete(wy, i))).params
        close(res.params_deleted[i], literal, 1e-9)
    q = res._analysis.design.orthonormal_rows()
    close(q.T @ q, np.eye(5), 0, 1e-12)


def test_a_column_that_is_constant_only_in_the_sample_centres_nothing():
    y, x = sample(5)
    x[1, 2] = 4
    rows = Rows(x, y)
    assert Centre.of(rows).products(rows) is None
    close(jackreg.OLS(y, x).fit().params, lstsq(x, y))


@pytest.mark.parametrize("constant", [True, False])
def test_the_columns_have_statsmodels_names(constant):
    y, x = sample()
    x[7, 2] += not constant
    assert list(jackreg.OLS(y, x).fit()._analysis.labels.names) == sm.OLS(y, x).exog_names
