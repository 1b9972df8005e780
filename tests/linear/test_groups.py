"""Groups against literal refits, and groups following their rows."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracles import close, design, frame, jackknife_cov, leverage, literal_cov, refits

import jackreg
from jackreg import JackknifeError, JackknifeWarning
from jackreg.compat.versions import uses_patsy


def fit(formula, data, groups="g", **options):
    return jackreg.ols(formula, data).fit(cov_kwds={"groups": groups, **options})


@pytest.mark.parametrize(("n", "count"), [(40, 7), (60, 40), (500, 6)])
@pytest.mark.parametrize("cov_type", ["jk-balanced", "jk-adjusted"])
def test_small_and_large_groups_match_refits(n, count, cov_type):
    data = frame(n, groups=count).sample(frac=1, random_state=0)
    res = jackreg.wls("y ~ x + z + f", data, weights="w").fit(
        cov_type=cov_type, cov_kwds={"groups": "g"}
    )
    deleted = refits(*design(res), data["g"])
    close(res.params_deleted, deleted)
    close(res.cov_params(), literal_cov(*design(res), cov_type, data["g"]))
    close(res.pseudovalues(), count * res.params.to_numpy() - (count - 1) * deleted)
    close(res.params_jackknife, res.pseudovalues().mean())
    close(res.pseudovalues("weighted").mean(), res.params)
    assert res.df_resid_inference == count - 1


def test_a_group_longer_than_the_workspace_matches_refits():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(80_000, 12)), rng.normal(size=80_000)
    groups = rng.choice(3, 80_000, p=[0.8, 0.1, 0.1])
    close(jackreg.OLS(y, x).fit(cov_kwds={"groups": groups}).params_deleted, refits(x, y, groups))


def test_group_table_by_definition():
    data = frame()
    res = fit("y ~ x + z", data)
    table, partialled = res.group_table(), smf.ols("x ~ z", data).fit().resid ** 2
    assert table["nobs"].tolist() == data["g"].value_counts().sort_index().tolist()
    close(table["leverage"], np.bincount(data["g"], leverage(design(res)[0])))
    close(table["partial_x"], np.bincount(data["g"], partialled) / partialled.sum())
    close(table["deleted_x"], res.params_deleted["x"])
    effective = 7 / (1 + table["partial_x"].var(ddof=0) / table["partial_x"].mean() ** 2)
    assert res.summary().tables[3].data[3][-1] == f"{effective:.1f}"


@pytest.mark.parametrize(
    "formula", ["y ~ x + C(g)", "y ~ x + C(g) * z", "y ~ x + I(1.0 * (g == 2))"]
)
@pytest.mark.parametrize("size", [4, 30])
def test_lost_rank_leaves_the_slope_equal_to_refits(formula, size):
    data = frame(6 * size).assign(g=np.arange(6 * size) % 6)
    has_own_dummies = formula == "y ~ x + C(g)"
    with nullcontext() if has_own_dummies else pytest.warns(JackknifeWarning, match="loses rank"):
        res = fit(formula, data)
    j = list(res.params.index).index("x")
    deleted = refits(*design(res), data["g"])[:, j]
    close(res.params_deleted["x"], deleted)
    close(res.bse["x"] ** 2, jackknife_cov(deleted)[0, 0])
    assert res.bse.filter(like="g").isna().all()
    close(res.t_test("x = 0").pvalue, res.pvalues["x"])
    close(res.f_test("x = 0").pvalue, res.pvalues["x"])
    said = "effects of their own" if has_own_dummies else "loses rank"
    assert said in " ".join(str(res.summary()).split())


def test_other_covariances_keep_the_groups_or_warn():
    res = fit("y ~ x", frame())
    close(res.cov_jackknife("jk-adjusted"), literal_cov(*design(res), "jk-adjusted", frame()["g"]))
    with pytest.warns(JackknifeWarning, match="ignores this fit's groups"):
        close(res.cov_jackknife("jk-weighted"), literal_cov(*design(res), "jk-weighted"))


def test_singular_drop_and_raise():
    data = frame().assign(t=lambda d: 1.0 * (d["g"] == 2))
    res = fit("y ~ x + t", data, singular="drop")
    deleted = np.delete(refits(*design(res), data["g"]), 2, axis=0)
    close(res.cov_params(), jackknife_cov(deleted))
    close(res.params_deleted, deleted)
    assert res.df_resid_inference == 5
    assert "Left out as singular: group 2" in " ".join(str(res.summary()).split())
    with pytest.raises(JackknifeError, match="group 2 loses rank, which affects t"):
        fit("y ~ x + t", data, singular="raise")
    with pytest.raises(JackknifeError, match="leaves 0 of 7"):
        fit("y ~ x + C(g)", data, singular="drop")


@pytest.mark.parametrize(
    "relabel",
    [
        lambda g: "firm " + g.astype(str),
        lambda g: pd.Categorical(g, categories=range(-3, 20)),
        lambda g: pd.Timestamp("2020-01-01") + pd.to_timedelta(g, unit="D"),
        lambda g: g.to_numpy()[:, None],
        lambda g: g.astype("Int64").to_frame(),
        lambda g: g.tolist(),
        lambda g: g.sample(frac=1, random_state=0),
    ],
)
def test_any_kind_of_label_equals_integer_codes(relabel):
    data = frame()
    res = fit("y ~ x", data, relabel(data["g"]))
    close(res.pvalues, fit("y ~ x", data).pvalues, 1e-12)
    assert len(res.params_deleted) == 7


@pytest.mark.parametrize(
    "index", [np.arange(40)[::-1] * 3, np.arange(40) // 4], ids=["shuffled", "duplicated"]
)
@pytest.mark.parametrize("form", ["name", "series", "array"])
def test_groups_and_weights_follow_their_rows(index, form):
    data = frame().set_axis(index)
    data.iloc[[1, 17], 1] = np.nan
    subset = (np.arange(40) % 9 != 0).tolist()
    clean = data[subset].dropna()
    expected = jackreg.wls("y ~ x", clean.reset_index(), weights="w").fit(cov_kwds={"groups": "g"})
    given = {
        "name": lambda d, c: c,
        "series": lambda d, c: d[c],
        "array": lambda d, c: d[c].to_numpy(),
    }[form]
    model = jackreg.wls("y ~ x", data, subset=subset, weights=given(data, "w"))
    res = model.fit(cov_kwds={"groups": given(data, "g")})
    close(res.bse, expected.bse, 1e-12)
    assert res.influence_table().index.equals(clean.index)
    if not (uses_patsy() or data.index.is_unique):
        return  # statsmodels itself cannot drop these rows under formulaic.
    chosen = data[subset]
    stock = smf.wls("y ~ x", data, subset=subset, weights=chosen["w"].to_numpy()).fit()
    close(jackreg.jackknife(stock, groups=given(chosen, "g")).bse, expected.bse, 1e-12)


def test_arrays_with_dropped_rows():
    data = frame()
    data.loc[4, "y"] = np.nan
    stock = sm.OLS(
        data["y"].to_numpy(), sm.add_constant(data["x"].to_numpy()), missing="drop"
    ).fit()
    close(jackreg.jackknife(stock, groups=data["g"]).bse, fit("y ~ x", data).bse)


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize("formula", ["y ~ x", "np.abs(y) ~ np.log(x)"])
def test_a_frame_sorted_since_the_fit(formula):
    data = frame()
    stock, ours, expected = (
        smf.ols(formula, data).fit(),
        jackreg.ols(formula, data),
        fit(formula, data),
    )
    data.sort_values("z", inplace=True)
    close(jackreg.jackknife(stock, groups="g").bse, expected.bse)
    data.reset_index(drop=True, inplace=True)
    close(ours.fit(cov_kwds={"groups": "g"}).bse, expected.bse)
    for groups in ("g", data["g"]):
        with pytest.raises(JackknifeError, match="has changed since"):
            jackreg.jackknife(stock, groups=groups)


def test_a_lagged_term_is_not_taken_for_a_changed_frame():
    data = frame()
    stock = smf.ols("np.abs(y) ~ z.shift(1)", data).fit()
    close(jackreg.jackknife(stock, groups="g").bse, fit("np.abs(y) ~ z.shift(1)", data).bse)


def test_a_whole_group_of_weight_zero_is_no_group():
    data = frame()
    res = jackreg.wls("y ~ x", data, weights=data["w"] * (data["g"] != 1)).fit(
        cov_kwds={"groups": "g"}
    )
    expected = jackreg.wls("y ~ x", data[data["g"] != 1], weights="w").fit(cov_kwds={"groups": "g"})
    close(res.pvalues, expected.pvalues)
    pd.testing.assert_frame_equal(res.group_table(), expected.group_table())


def test_an_integer_forms_groups_of_near_equal_leverage():
    table = fit("y ~ x + z", frame(300), 5).group_table()
    assert len(table) == 5
    assert np.ptp(table["leverage"]) < 0.01


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["g", "f", "x"], "three or more groupings"),
        (np.zeros(40), "1 group"),
        (np.arange(7), "7 values"),
        ("firm", "not a column"),
        (1, "from 2 to 40"),
        (frame()["g"].where(lambda g: g.index != 8), r"column 'g'\) is missing in row 8"),
        (frame()["g"].set_axis(range(100, 140)), "index of groups"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(JackknifeError, match=message):
        fit("y ~ x", frame(), groups)


def test_formed_groups_do_not_follow_sorted_data():
    y = np.sort(np.random.default_rng(0).normal(size=1000))
    model, usual = jackreg.OLS(y, np.ones(1000)), y.std() / 1000**0.5
    for error in (
        model.fit(groups=100).bse[0],
        model.fit().fit_robust().bse[0],
        jackreg.jackknife_statistic(y, np.mean, groups=100).bse,
    ):
        assert 0.7 < error / usual < 1.4
