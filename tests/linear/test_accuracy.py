"""Digits: against NIST's certified values, and against arithmetic of 60 digits."""

import re

import mpmath
import numpy as np
import pytest
import statsmodels.api as sm
from oracles import reference
from scipy.linalg import solve_triangular

import jackreg


def nist(name):
    lines = reference(f"nist/{name}.dat").read_text().splitlines()
    certified = [float(line.split()[1]) for line in lines[:60] if re.match(r"\s*B\d+\s", line)]
    table = np.loadtxt(lines[60:])
    y, x = table[:, 0], table[:, 1:]
    if name == "Longley":
        x = sm.add_constant(x)
    elif not name.startswith("NoInt"):
        x = x ** np.arange(len(certified))
    return x, y, np.array(certified)


def digits(ours, exact):
    return -np.log10(np.max(np.abs(ours / exact - 1)) + 1e-16)


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("Filip", 7),
        ("Pontius", 11),
        ("Longley", 10),
        ("Norris", 11),
        ("NoInt1", 14),
        ("Wampler5", 5),
    ],
)
def test_nist_coefficients(name, least):
    x, y, certified = nist(name)
    assert digits(jackreg.OLS(y, x).fit().params, certified) >= least


def test_an_exact_nist_fit_is_solved_and_called_degenerate():
    x, y, certified = nist("Wampler1")
    with pytest.warns(jackreg.JackknifeWarning, match="degenerate"):
        assert digits(jackreg.OLS(y, x).fit().params, certified) >= 8


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_a_fit_that_has_lost_its_digits_is_reported():
    x, y, _ = nist("Filip")
    stock = sm.OLS(y, x).fit()
    with pytest.warns(jackreg.JackknifeWarning, match="disagree with the accurate"):
        res = jackreg.jackknife(stock)
    assert np.array_equal(res.params, stock.params)
    assert "disagree" in str(res.summary())


def precise_errors(x, y):
    with mpmath.workdps(60):
        x, y = (np.vectorize(mpmath.mpf, otypes=[object])(each) for each in (x, y))
        influence = x @ np.array((mpmath.matrix((x.T @ x).tolist()) ** -1).tolist())
        steps = influence * ((y - x @ (y @ influence)) / (1 - (influence * x).sum(axis=1)))[:, None]
        steps = steps - steps.sum(axis=0) / len(y)
        return np.sqrt(((steps * steps).sum(axis=0) * (len(y) - 1) / len(y)).astype(float))


def plain_qr_errors(x, y):
    q, r = np.linalg.qr(x)
    steps = solve_triangular(r, q.T) * (y - q @ (q.T @ y)) / (1 - np.sum(q**2, axis=1))
    return steps.std(axis=1) * (len(y) - 1) ** 0.5


def digits_behind_qr(x, y):
    exact = precise_errors(x, y)
    return min(digits(plain_qr_errors(x, y), exact), 15) - digits(
        jackreg.OLS(y, x).fit().bse, exact
    )


@pytest.mark.parametrize("name", ["Filip", "Pontius", "Longley"])
def test_nist_standard_errors_are_as_accurate_as_qr(name):
    assert digits_behind_qr(*nist(name)[:2]) < 1


@pytest.mark.parametrize("shift", [0, 2, 30, 1e4, 1e7])
def test_every_route_is_as_accurate_as_qr(shift):
    """On one sample two stable methods differ by a digit or so either way, so average."""
    behind = []
    for rng in map(np.random.default_rng, range(6)):
        x = np.column_stack([np.ones(3000), rng.normal(size=(3000, 2)) + shift])
        behind.append(digits_behind_qr(x, x[:, 1] - x[:, 2] + rng.normal(size=3000)))
    assert np.mean(behind) < 0.75
