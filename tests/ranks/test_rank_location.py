"""Hodges-Lehmann and R-estimates against listing all pairs, R, and the paper's Table 1."""

import numpy as np
import pandas as pd
import pytest
from oracles import DATA, close, from_r, jackknife_cov
from rank_oracles import LOCATION_PHI, deletions, literal_root, pairs
from scipy import stats

import jackreg
from jackreg import JackknifeError, JackknifeWarning

quiet_ties = pytest.mark.filterwarnings("ignore:Heavy ties", "ignore:The standard error of")

KINDS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "cauchy": lambda rng, n: rng.standard_cauchy(n) ** 3,
    "tenths": lambda rng, n: rng.integers(-30, 30, n) * 0.1,
    "few values": lambda rng, n: rng.integers(0, 3, n) * 1.0,
    "mostly zero": lambda rng, n: rng.normal(size=n) * (rng.random(n) < 0.3),
    "offset": lambda rng, n: 1e15 + rng.normal(size=n) * 10,
    "absorbing": lambda rng, n: rng.normal(size=n) + 1e20 * rng.integers(0, 2, n),
    "lattice": lambda rng, n: rng.permutation(n) * 0.1,
    "two clusters": lambda rng, n: np.r_[
        0, rng.normal(size=n - 1) + 1e3 * (-1) ** np.arange(n - 1)
    ],
}


@quiet_ties
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "sizes", [[2], [3], [8], [9], [130], [131], [200], [2, 2], [5, 8], [90, 71], [3, 900]]
)
def test_hodges_lehmann_equals_literal_deletion(kind, sizes):
    rng = np.random.default_rng(sizes)
    samples = [KINDS[kind](rng, n) for n in sizes]
    res = jackreg.hodges_lehmann(*samples)
    assert res.params == np.median(pairs(*samples))
    assert np.array_equal(
        res.params_deleted, deletions(lambda x, y: np.median(pairs(x, y)), *samples)
    )


@quiet_ties
@pytest.mark.parametrize("kind", KINDS)
def test_several_rounds_of_narrowing_stay_exact(kind):
    x = KINDS[kind](np.random.default_rng(0), 2000)
    res = jackreg.hodges_lehmann(x)
    for i in np.argsort(x)[[0, 700, 1000, 1999]]:
        assert res.params_deleted[i] == np.median(pairs(np.delete(x, i)))
    assert np.isin(res.conf_int(method="exact"), pairs(x)).all()


def test_a_small_tied_sample_by_hand():
    assert jackreg.hodges_lehmann([0.7, 0.5, 0.5]).params == 0.55


def test_two_samples_add_their_variances():
    rng = np.random.default_rng(0)
    x, y = pd.Series(rng.normal(size=9), index=list("abcdefghi")), rng.normal(size=14)
    res = jackreg.hodges_lehmann(x, y)
    parts = np.ravel([jackknife_cov(res.params_deleted[name].to_numpy()) for name in "xy"])
    close(res.bse**2, parts.sum())
    close(res.df, parts.sum() ** 2 / np.sum(parts**2 / [8, 13]))
    assert res.params_deleted["x", "c"] == np.median(pairs(x.drop("c").to_numpy(), y))


@pytest.mark.parametrize("n", [6, 11, 30, 60])
@pytest.mark.parametrize("level", [90, 95])
def test_exact_intervals_match_r(n, level):
    data = pd.read_csv(DATA / "r_input.csv")
    for name, res in (
        ("one", jackreg.hodges_lehmann(data["y"][:n])),
        ("two", jackreg.hodges_lehmann(data["y"][:n], data["z"][: n - 1])),
    ):
        close(
            [res.params, *res.conf_int(1 - level / 100, method="exact")],
            from_r()[f"wilcox_{name}_{n}_{level}"],
        )


@pytest.mark.parametrize(
    ("draw", "density_squared", "printed"),
    [
        (lambda rng, size: rng.random(size), 1, {10: (1.138, 0.437), 18: (1.125, 0.337)}),
        (
            lambda rng, size: rng.normal(size=size),
            0.5 / np.pi**0.5,
            {10: (1.019, 0.394), 18: (1.010, 0.308)},
        ),
        (lambda rng, size: rng.laplace(size=size), 0.25, {10: (1.077, 0.503), 18: (1.046, 0.378)}),
        (
            lambda rng, size: rng.normal(size=size) / rng.random(size),
            (2 - 2**0.5) / (3 * np.pi**0.5),
            {10: (1.261, 1.233), 18: (1.094, 0.511)},
        ),
    ],
    ids=["uniform", "normal", "laplace", "slash"],
)
@pytest.mark.parametrize("n", [10, 18])
def test_table_1(draw, density_squared, printed, n):
    samples = draw(np.random.default_rng(n), (2000, n))
    errors = (
        np.array([jackreg.hodges_lehmann(x).bse for x in samples])
        * (12 * n) ** 0.5
        * density_squared
    )
    mean, sd = printed[n]
    # Three and a half errors of the difference from the paper's 10,000 runs.
    runs = (1 / 2000 + 1 / 10000) ** 0.5
    assert abs(errors.mean() - mean) < 3.5 * sd * runs
    if sd < 1:  # The slash law's spread at n = 10 has no usable simulation error.
        assert abs(errors.std() - sd) < 3.5 * np.std((errors - mean) ** 2) / (2 * sd) * runs


@quiet_ties
@pytest.mark.parametrize("scores", LOCATION_PHI)
@pytest.mark.parametrize("sizes", [[3], [12], [23], [4, 4], [13, 9]])
@pytest.mark.parametrize("tied", [False, True])
def test_r_estimates_equal_literal_roots(scores, sizes, tied):
    rng = np.random.default_rng(sizes)
    samples = [np.round(rng.standard_t(3, n) * 4, 0 if tied else 12) for n in sizes]
    res, literal = jackreg.r_estimate(*samples, scores=scores), literal_root(LOCATION_PHI[scores])
    assert res.params == literal(*[*samples, None][:2])
    assert np.array_equal(res.params_deleted, deletions(literal, *samples))


@quiet_ties
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sizes", [[150], [60, 45]])
def test_the_users_linear_scores_give_hodges_lehmann(kind, sizes):
    rng = np.random.default_rng(1)
    samples = [KINDS[kind](rng, n) for n in sizes]
    ours = jackreg.r_estimate(*samples, scores=lambda u: u)
    assert np.array_equal(ours.params_deleted, jackreg.hodges_lehmann(*samples).params_deleted)


def test_a_contrast_of_independent_estimates():
    three = [jackreg.hodges_lehmann(x) for x in np.random.default_rng(0).normal(size=(3, 20))]
    res = jackreg.contrast(three, [1, -2, 1])
    close(res.params, three[0].params - 2 * three[1].params + three[2].params)
    close(res.bse**2, three[0].bse ** 2 + 4 * three[1].bse ** 2 + three[2].bse ** 2)
    assert 19 < res.df < 57
    assert "contrast" in str(res.summary())
    with pytest.raises(JackknifeError, match="not independent"):
        jackreg.contrast([three[0]] * 2, [1, 1])


def test_nan_policy():
    x = [1.0, np.nan, 2.0, 7.0, 4.0]
    with pytest.raises(JackknifeError, match="x is missing in row 1"):
        jackreg.hodges_lehmann(x)
    assert (
        jackreg.hodges_lehmann(x, nan_policy="omit").bse == jackreg.hodges_lehmann([1, 2, 7, 4]).bse
    )
    res = jackreg.r_estimate(x, scores="normal", nan_policy="propagate")
    assert np.isnan([res.params, res.bse, res.pvalues]).all()


def test_ties_and_tiny_samples_are_reported():
    with pytest.warns(JackknifeWarning, match="degenerate"):
        assert np.isnan(jackreg.hodges_lehmann([0.1] * 9).pvalues)
    with pytest.warns(JackknifeWarning, match="Heavy ties"):
        jackreg.hodges_lehmann([0] * 21 + [1] * 9)
    with pytest.warns(JackknifeWarning, match="too few observations"):
        assert jackreg.hodges_lehmann([1, 2, 4, 8]).conf_int(method="exact").tolist() == [1, 8]
    with pytest.raises(JackknifeError, match="at least 2"):
        jackreg.hodges_lehmann([1.0])


@pytest.mark.parametrize(
    ("scores", "two", "message"),
    [
        ("sign", False, "inconsistent"),
        (lambda u: 1, False, "inconsistent"),
        (lambda u: np.sign(u - 0.5), True, "inconsistent"),
        (lambda u: -u, True, "must not decrease"),
        (stats.norm.ppf, False, "must rise from 0"),
        ("ranks", False, "'wilcoxon', 'normal'"),
    ],
)
def test_bad_scores_are_refused(scores, two, message):
    with pytest.raises(JackknifeError, match=message):
        jackreg.r_estimate([1, 2, 4], [0, 3, 5] if two else None, scores=scores)
