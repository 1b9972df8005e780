"""The pieces of the expansion, against direct sums; edges; and separation among many rows."""

import numpy as np
import pytest
import statsmodels.api as sm
from expanded import TOLERANCE, Sample, regressors, scores_per_row, telling_units
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import close
from scipy import special

from jackreg.core.glm import separation
from jackreg.core.glm.expansion.bound import fourth_moment
from jackreg.core.glm.expansion.neighbourhood import Neighbourhood, Series, monomials, multinomials
from jackreg.core.linear.least_squares import solve
from jackreg.core.refits.problem import delete_units
from jackreg.core.rows import Rows

families, links = sm.families, sm.families.links


@pytest.mark.parametrize("rank", [1, 2, 5])
def test_monomials_expand_the_power_of_a_product(rank):
    left, right = np.random.default_rng(0).normal(size=(2, rank, 3))
    parts = zip(monomials(left, 6), monomials(right, 6), multinomials(rank, 6), strict=True)
    for power, (first, second, ways) in enumerate(parts, 2):
        close((first.T * ways) @ second, (left.T @ right) ** power)


@pytest.mark.parametrize("degree", [2, 3, 4, 8])
@pytest.mark.parametrize("radius", [0.01, 0.3, 1.0])
def test_a_rows_bounds_hold_across_its_span(degree, radius):
    eta = np.linspace(-8, 8, 161)
    mean, ones = special.expit(eta), np.ones(len(eta))
    curvature = mean * (1 - mean)
    near = Neighbourhood(
        *(ones[None], np.eye(1), ones, eta, lambda y, eta: y - special.expit(eta), 1 - mean),
        *(curvature, 1e-5 * ones, ones, curvature, None),
    )
    series, moves = Series.of(near, degree, radius), radius * np.linspace(-1, 1, 40)[:, None]
    polynomial = (moves / radius) ** np.arange(2, degree + 1) @ series.terms
    bound = np.abs(moves) * (series.tail * np.abs(moves) ** degree + series.misfit)
    assert np.all(np.abs(near.remainders(moves, slice(None)) - polynomial) <= bound + 1e-14)
    moved = special.expit(eta + moves)
    drift = series.curvature_slope * np.abs(moves) + series.misfit
    assert np.all(np.abs(moved * (1 - moved) - curvature) <= drift)


@pytest.mark.parametrize("kind", ["normal", "skewed", "rare dummies"])
def test_the_fourth_moment_is_bounded_in_the_worst_direction(kind):
    z = np.linalg.qr(regressors(kind, 4000, 24)[0])[0].T
    weights = np.random.default_rng(0).uniform(size=4000) * 1e-20
    directions = z[:, np.argsort(np.square(z).sum(axis=0))[-10:]]
    for _ in range(30):
        directions = z @ (weights * (directions.T @ z) ** 3).T
        directions /= np.linalg.norm(directions, axis=0)
    worst = ((directions.T @ z) ** 4 @ weights).max()
    assert worst <= fourth_moment(z, weights) <= 3 * worst


def at_edge(name, n=3000):
    """A sample whose estimate is on an edge, or next to it, and a start within range."""
    rng = np.random.default_rng(0)
    x, u = sm.add_constant(rng.uniform(size=(n, 2))), rng.uniform(size=n)
    t, level = x[:, 1], np.arange(n) % 10 == 0
    with_level = np.c_[x[:, 0], level, t]
    log, identity = families.Binomial(links.Log()), families.Binomial(links.Identity())
    poisson = families.Poisson(links.Identity())
    y, x, family, start = {
        "log binomial": (u < np.exp(1.5 * (t - 0.9)), x, log, [-1.6, 1.5, 0]),
        "just on it": (u < np.exp(1.5 * (t - 1)), x, log, [-1.6, 1.5, 0]),
        "both ends": (u < 1.2 * t - 0.1, x[:, :2], identity, [0.1, 0.8]),
        "poisson": (rng.poisson(np.maximum(5 * t - 0.5, 0)), x, poisson, [0.1, 4, 0]),
        "poisson just on it": (rng.poisson(5 * t), x, poisson, [0.1, 4, 0]),
        "a level of ones": (level | (u < 0.4), with_level, log, [-1, 0.5, 0]),
        "a level of zeros": (~level * rng.poisson(2 + t), with_level, poisson, [2, -1, 0]),
    }[name]
    return Sample(1.0 * y, x, family).problem(np.array(start, dtype=float))


EDGES = ["log binomial", "just on it", "both ends", "poisson", "poisson just on it"]


@pytest.mark.parametrize("name", [*EDGES, "a level of ones", "a level of zeros"])
@pytest.mark.parametrize("size", [1, 5])
def test_deletions_on_an_edge_are_the_constrained_refits(name, size):
    """statsmodels does not keep within range. test_refits_edges.py checks these refits."""
    problem = at_edge(name)
    units = np.arange(len(problem.y)) // size
    bounded = problem.shortcut(None if size == 1 else units, None, 1, False)
    assert np.isinf(bounded.errors).mean() < 0.02 * size
    for unit in telling_units(bounded, 8):
        literal = problem.solve(1.0 * (units != unit)).step
        error = np.linalg.norm(bounded.steps[unit] - literal)
        assert error <= TOLERANCE * np.linalg.norm(literal) + 1e-11


@pytest.mark.parametrize("n", [3000, 3001, 3002])
def test_deletions_that_reach_or_leave_an_edge_get_full_refits(n):
    problem = at_edge("just on it", n)
    steps = delete_units(problem, problem.design.estimable, None).steps
    on_edge, changed = problem.edges.slack(problem.eta) < 1e-10, 0
    for row in np.argsort(np.abs(problem.score(problem.y, problem.eta)))[-25:]:
        literal = problem.solve(1.0 * (np.arange(n) != row)).step
        assert np.linalg.norm(steps[row] - literal) <= TOLERANCE * np.linalg.norm(literal)
        eta = problem.eta + problem.x @ problem.design.basis @ literal
        changed += np.any(on_edge != (problem.edges.slack(eta) < 1e-10))
    assert changed


def test_an_edge_takes_no_refit_for_most_rows():
    assert scores_per_row(at_edge("log binomial", 20_000)) < 150


@settings(max_examples=25)
@given(
    st.integers(0, 2**16),
    st.sampled_from(
        ["overlap", "complete", "one wrong", "rare dummy", "common dummy", "one event"]
    ),
    st.booleans(),
)
def test_separation_by_working_sets_equals_one_programme(seed, kind, counts):
    rng, n = np.random.default_rng(seed), 300
    x = sm.add_constant(rng.normal(size=(n, 3)))
    y = x[:, 1] + x[:, 2] > (0 if kind in ("complete", "one wrong") else rng.logistic(size=n))
    if kind == "one wrong":
        y[7] = ~y[7]
    elif kind == "one event":
        y = x[:, 1] == x[:, 1].max()
    elif "dummy" in kind:
        x[:, 3] = rng.permutation(n) < (3 if kind == "rare dummy" else 120)
        y[x[:, 3] == 1] = False
    escape, design = np.where(y, 0 if counts else 1, -1), solve(Rows(x, np.zeros(n)))
    expected = separation.separated_rows(x, escape, design)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(separation, "_WORKING_ROWS", 12)
        patch.setattr(separation, "_WORKING_ROWS_PER_COLUMN", 1)
        assert np.array_equal(separation.separated_rows(x, escape, design), expected)
