"""Each route to the least dispersion, against linear programmes, literal refits and the others."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from oracles import close
from rank_oracles import REGRESSION_PHI, least_dispersion, scores_of, weighted_median_slope
from scipy import optimize

import jackreg
from jackreg import JackknifeError
from jackreg.core.ranks import dispersion, ties

pytestmark = pytest.mark.filterwarnings("ignore:Heavy ties", "ignore:The standard errors? of")
KINDS = ["skewed", "cauchy", "rounded", "copies", "discrete", "balanced", "zeros"]


def sample(kind, n, slopes):
    rng = np.random.default_rng(0)
    x = 3 + rng.lognormal(size=(n, slopes))
    if kind == "discrete":
        x = x.round()
    if kind == "balanced":  # The minimiser is then not unique.
        x = 1.0 * (np.arange(n)[:, None] % (slopes + 1) == np.arange(slopes))
    errors = rng.standard_cauchy(n) if kind == "cauchy" else rng.standard_t(3, n)
    y = np.maximum(errors - 0.5, 0) if kind == "zeros" else x @ rng.normal(size=slopes) + errors
    rows = rng.integers(n, size=n) if kind == "copies" else np.arange(n)
    return x[rows], (y.round() if kind in ("rounded", "discrete") else y)[rows]


def fit(x, y, scores="wilcoxon", **options):
    data = pd.DataFrame(x).add_prefix("x")
    formula = "y ~ " + " + ".join(data.columns)
    return jackreg.rank_regression(formula, data.assign(y=y), scores=scores).fit(**options)


def by_planes_on_all_rows(monkeypatch, *arguments, **options):
    with monkeypatch.context() as patch:
        patch.setattr(dispersion, "MANY_SLOPES", 1000)
        patch.setattr(dispersion, "_SMALL_SHARE", 0)
        return fit(*arguments, **options)


def forbid(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *_: pytest.fail(f"{name} was not to be needed."))


@pytest.mark.parametrize("scores", REGRESSION_PHI)
@pytest.mark.parametrize("kind", KINDS)
def test_the_walk_reaches_the_minimum_and_chooses_as_the_planes_do(scores, kind, monkeypatch):
    (x, y), groups = sample(kind, 30, 4), np.arange(30) // 5
    expected = by_planes_on_all_rows(monkeypatch, x, y, scores, groups=groups)
    monkeypatch.setattr(dispersion, "MANY_SLOPES", 1)
    forbid(monkeypatch, dispersion, "cut_to_minimum")
    res = fit(x, y, scores, groups=groups)
    close(res.dispersion, least_dispersion(x, y, scores_of(scores, 30)))
    close(res.params_deleted, expected.params_deleted, atol=1e-10)


@pytest.mark.parametrize("walk", [False, True])
@pytest.mark.parametrize("scores", REGRESSION_PHI)
@pytest.mark.parametrize("kind", KINDS)
def test_near_ties_give_what_all_rows_give(kind, scores, walk, monkeypatch):
    (x, y), groups = sample(kind, 600, 3), np.arange(600) // 100
    expected = by_planes_on_all_rows(monkeypatch, x, y, scores, groups=groups)
    # So few rows that the first small problems often fail, and must be seen to.
    monkeypatch.setattr(dispersion, "_ROWS_PER_SLOPE", -4)
    monkeypatch.setattr(dispersion, "MANY_SLOPES", 1 if walk else 1000)
    res = fit(x, y, scores, groups=groups)
    close(res.params_deleted, expected.params_deleted, atol=1e-10)
    close(res.bse, expected.bse, atol=1e-10)


@pytest.mark.parametrize("kind", ["skewed", "cauchy", "copies", "discrete", "balanced"])
def test_deleted_rows_match_the_weighted_median(kind):
    x, y = sample(kind, 200, 1)
    deleted = fit(x, y).params_deleted.to_numpy()
    for i in [*range(0, 200, 25), x.argmax()]:
        rest_x, rest_y = np.delete(x, i), np.delete(y, i)
        slope = weighted_median_slope(rest_x, rest_y)
        close(deleted[i], [np.median(rest_y - slope * rest_x), slope])


@pytest.mark.parametrize("kind", ["skewed", "discrete", "zeros"])
def test_forty_slopes_match_least_absolute_differences(kind, monkeypatch):
    forbid(monkeypatch, dispersion, "cut_to_minimum")
    (x, y), groups = sample(kind, 80, 40), np.arange(80) % 5
    slopes = fit(x, y, groups=groups).params_deleted.to_numpy()[0, 1:]
    i, j = np.array(list(combinations(np.flatnonzero(groups), 2))).T
    dual = optimize.linprog(y[j] - y[i], A_eq=(x[i] - x[j]).T, b_eq=np.zeros(40), bounds=(-1, 1))
    close(np.abs(y[i] - y[j] - (x[i] - x[j]) @ slopes).sum(), -dual.fun)


def test_a_walk_that_fails_is_finished_by_planes(monkeypatch):
    x, y = sample("skewed", 40, 3)
    expected = fit(x, y, groups=4)
    monkeypatch.setattr(dispersion, "MANY_SLOPES", 1)
    monkeypatch.setattr("jackreg.core.ranks.edge_walk._EDGES", -299)
    close(fit(x, y, groups=4).params_deleted, expected.params_deleted)


@pytest.mark.parametrize("kind", ["skewed", "cauchy", "rounded", "copies"])
def test_large_samples_need_no_search_among_all_rows(kind, monkeypatch):
    forbid(monkeypatch, dispersion.Dispersion, "_among_all")
    assert (fit(*sample(kind, 10_000, 3), groups=10).bse > 0).all()


@pytest.mark.parametrize("seed", range(20))
def test_a_level_minimum_does_not_send_the_search_far_away(seed):
    rng = np.random.default_rng(seed)
    x = 1950.0 + np.arange(24)
    y = np.round(0.1 * x + 20 * (rng.random(24) < 0.25) + 0.2 * rng.normal(size=24), 2)
    close(fit(x[:, None], y, groups=3).params["x0"], weighted_median_slope(x, y))


def test_tied_pairs_are_counted_within_each_row():
    table = np.sort(np.random.default_rng(0).integers(4, size=(30, 7)))
    expected = sum(a == b for row in table for a, b in combinations(row, 2))
    assert ties.count_pairs(np.diff(table) == 0) == expected


@pytest.mark.parametrize(
    ("n", "slopes", "groups", "remedy"),
    [
        (100_000, 1, None, "100,000 rows: the limit .* groups=100"),
        (200_000, 1, np.arange(200_000) // 2, "100,000 groups: the limit .* Merge"),
        (500, 400, np.arange(500) % 20, "fewer regressors"),
    ],
)
def test_work_that_would_take_too_long_is_refused(n, slopes, groups, remedy, monkeypatch):
    forbid(monkeypatch, dispersion.Dispersion, "minimise")
    x, y = sample("skewed", n, slopes)
    with pytest.raises(JackknifeError, match=remedy):
        jackreg.rank_regression("y ~ x", {"x": x, "y": y}).fit(groups=groups)


def test_the_full_fit_and_the_refits_show_progress(capsys):
    fit(*sample("skewed", 30, 2), progress=True)
    shown = capsys.readouterr().err
    assert "step" in shown
    assert "refit" in shown
