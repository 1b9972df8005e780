"""Rank regression against exact linear programmes, Rfit's values and literal refits."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from oracles import close, frame, jackknife_cov, reference
from rank_oracles import REGRESSION_PHI, least_dispersion, scores_of, weighted_median_slope

import jackreg
from jackreg import JackknifeError, JackknifeWarning
from jackreg.core.ranks.rank_problem import kept_for_median, median_variance

quiet_ties = pytest.mark.filterwarnings("ignore:Heavy ties", "ignore:The standard error of")


@quiet_ties
@pytest.mark.parametrize("scores", REGRESSION_PHI)
@pytest.mark.parametrize("kind", ["continuous", "tied", "outlier"])
@pytest.mark.parametrize("seed", range(3))
def test_the_fit_and_its_deletions_reach_the_exact_minimum(scores, kind, seed):
    data = frame(18, seed)
    if kind == "tied":
        data = data.round(0)
    data.loc[0, "y"] += 1e4 * (kind == "outlier")
    res = jackreg.rank_regression("y ~ f + x + z", data, scores=scores).fit()
    x = np.column_stack([data["f"] == "b", data["f"] == "c", data[["x", "z"]]]).astype(float)
    y = data["y"].to_numpy()
    close(res.dispersion, least_dispersion(x, y, scores_of(scores, 18)), 1e-10)
    assert abs(res.resid.median()) < 1e-10
    for i in range(0, 18, 3):
        own, left = res.params_deleted.iloc[i].to_numpy(), np.delete(np.arange(18), i)
        resid = y[left] - x[left] @ own[1:]
        close(
            np.sort(resid) @ scores_of(scores, 17),
            least_dispersion(x[left], y[left], scores_of(scores, 17)),
            1e-10,
        )
        close(own[0], np.median(resid), atol=1e-10)


@pytest.mark.parametrize("x", [np.arange(12.0), np.arange(12.0) % 2, np.arange(150.0) ** 2])
def test_one_slope_is_the_midpoint_of_the_weighted_median(x):
    y = np.random.default_rng(0).standard_t(2, len(x))
    res = jackreg.rank_regression("y ~ x", {"x": x, "y": y}).fit()
    deleted = [weighted_median_slope(np.delete(x, i), np.delete(y, i)) for i in range(len(x))]
    close(res.params["x"], weighted_median_slope(x, y))
    close(res.params_deleted["x"], deleted)
    close(res.bse["x"] ** 2, jackknife_cov(np.array(deleted))[0, 0], 1e-8)


@quiet_ties
def test_rfit_values():
    baseball, telephone = (
        pd.read_csv(reference(f"{name}.csv")) for name in ("baseball", "telephone")
    )
    close(jackreg.rank_regression("weight ~ height", baseball).fit().params["height"], 40 / 7)
    close(jackreg.rank_regression("calls ~ year", telephone).fit().params["year"], 0.1455)


def test_groups_row_order_and_scale():
    data = frame(120)
    res = jackreg.rank_regression("y ~ x + z", data, scores="normal").fit(groups="g")
    for g in (0, 4):
        literal = jackreg.rank_regression("y ~ x + z", data[data["g"] != g], scores="normal").fit(
            groups=3
        )
        close(res.params_deleted.loc[g], literal.params)
    other = data.sample(frac=1, random_state=0).assign(
        x=lambda d: d["x"] * 1e8, y=lambda d: d["y"] + 1e4
    )
    moved = jackreg.rank_regression("y ~ x + z", other, scores="normal").fit(groups="g", n_jobs=2)
    close(moved.bse * [1, 1e8, 1], res.bse, 1e-7)
    close(res.predict(data[:3]) + res.resid[:3], data["y"][:3])
    close(res.df, jackreg.ols("y ~ x + z", data).fit(cov_kwds={"groups": "g"}).df_adjusted)
    assert "delete-" in str(res.summary())


def test_a_level_of_one_row_is_flagged():
    data = frame(25).assign(single=1.0 * (np.arange(25) == 4))
    with pytest.warns(JackknifeWarning, match="row 4 loses rank.* of single is NaN"):
        res = jackreg.rank_regression("y ~ x + single", data).fit()
    close(
        res.params_deleted.loc[4, "x"],
        weighted_median_slope(*data.drop(index=4)[["x", "y"]].to_numpy().T),
    )


def test_the_medians_delete_d_variance_matches_enumeration():
    values = frame(15)["y"].to_numpy()
    kept = kept_for_median(15)
    close(
        median_variance(values),
        kept / (15 - kept) * np.var([np.median(s) for s in combinations(values, kept)]),
    )


def test_the_intercepts_error_is_consistent():
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=20_000) + 1, "y": rng.normal(size=20_000)}
    res = jackreg.rank_regression("y ~ x", data).fit(groups=200)
    close(res.bse, np.sqrt(np.array([np.pi / 2 + np.pi / 3, np.pi / 3]) / 20_000), 0.15)


def test_bad_models_are_refused():
    with pytest.raises(JackknifeError, match="needs an intercept"):
        jackreg.rank_regression("y ~ x - 1", frame())
    with pytest.raises(JackknifeError, match="more rows than coefficients"):
        jackreg.rank_regression("y ~ x", frame()[:3]).fit()
    with pytest.warns(JackknifeWarning, match="degenerate"):
        assert jackreg.rank_regression("I(0.1 * x) ~ x", frame()).fit().pvalues.isna().all()
