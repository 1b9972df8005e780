"""Absorbed effects against literal refits of the regression with all the dummies."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import (
    TYPES,
    close,
    contrast_maps,
    hansen,
    leverage,
    literal_cov,
    lstsq,
    reference,
    refits,
    wishart_df,
)
from panels import LAYOUTS, panel, with_dummies

import jackreg
from jackreg import JackknifeWarning
from jackreg.core.absorbed import effects, inflation
from jackreg.core.adjustment import absorbed as adjusted

SLOPES = ["x", "z"]


@pytest.fixture(params=["as sized", "many units", "many units, large and sparse"])
def routes(request, monkeypatch):
    """Send small data along the routes that large data take."""
    if "many units" in request.param:
        monkeypatch.setattr(adjusted, "_FEW_UNITS", 0)
        monkeypatch.setattr(adjusted, "_MANY_UNITS", 0)
    if "large" in request.param:
        monkeypatch.setattr(inflation, "_SMALL_ROWS", 0)
        monkeypatch.setattr(inflation, "_SMALL_SHARE", 0)
        monkeypatch.setattr(effects, "_NARROW", -1)


def check_adjusted(res, x, y, groups, count=2, rtol=1e-8):
    close(res.params, lstsq(x, y)[:count], rtol)
    close(res.params_deleted, refits(x, y, groups)[:, :count], rtol)
    close(res.cov_params(), literal_cov(x, y, "jk-adjusted", groups)[:count, :count], rtol)
    literal = np.array([hansen(x, r, groups) for r in np.eye(x.shape[1])[:count]])
    close(res.df_adjusted, literal[:, 0], rtol)
    close(res.scale_adjusted, literal[:, 1], rtol)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("by", [None, "g", "unit"])
def test_everything_equals_the_regression_with_dummies(layout, by, routes):
    data, absorb = panel(layout)
    res = jackreg.wls("y ~ x + z", data, weights="w", absorb=absorb).fit(
        cov_type="jk-adjusted", groups=by
    )
    (x, y), groups = with_dummies(data, SLOPES, absorb, "w"), by and data[by]
    check_adjusted(res, x, y, groups)
    assert res.df_resid == len(y) - np.linalg.matrix_rank(x)
    both = np.eye(x.shape[1])[:2]
    close(res.f_test("x = 0, z = 0").df_denom, wishart_df(x, both, groups) - 1)
    close(res.t_test("x = 2 * z").df_denom, hansen(x, both[0] - 2 * both[1], groups)[0])
    if by is None:
        close(res.influence_table()["w"], leverage(x))
    else:
        close(res.group_table()["leverage"], pd.Series(leverage(x)).groupby(groups.values).sum())


@pytest.mark.parametrize("cov_type", TYPES)
def test_each_type_and_each_measure_of_influence(cov_type):
    data, absorb = panel("three factors")
    res = jackreg.ols("y ~ x + z", data, absorb=absorb).fit(cov_type=cov_type)
    x, y = with_dummies(data, SLOPES, absorb)
    close(res.cov_params(), literal_cov(x, y, cov_type)[:2, :2])
    with warnings.catch_warnings(action="ignore", category=JackknifeWarning):
        full = jackreg.ols("y ~ x + z + C(unit) + C(firm) + C(year)", data).fit(cov_type=cov_type)
        table = res.influence_table()
        close(table, full.influence_table()[table.columns], 1e-8)
        close(res.pvalues, full.pvalues[SLOPES])
        close(res.params_jackknife, full.params_jackknife[SLOPES])
        for kind in ("balanced", "weighted"):
            close(res.pseudovalues(kind), full.pseudovalues(kind)[SLOPES])
        if cov_type != "jk-delete-d":
            ratios = [each.nonlinear(lambda b: b["x"] / b["z"]) for each in (res, full)]
            close(ratios[0].conf_int(), ratios[1].conf_int(), 1e-6)


@settings(max_examples=30)
@given(
    layout=st.sampled_from(LAYOUTS),
    seed=st.integers(0, 10**6),
    groups=st.integers(4, 30),
    offset=st.sampled_from([0, 1e4]),
    weighted=st.booleans(),
)
def test_generated_panels(layout, seed, groups, offset, weighted):
    data, absorb = panel(layout, seed, 70, groups)
    data["w"] = data["w"] ** (3 * weighted)
    shifted = data.assign(x=data["x"] + offset * data["unit"], y=data["y"] - offset)
    model = jackreg.wls("y ~ x + z", shifted, weights="w", absorb=absorb)
    res = model.fit(cov_type="jk-adjusted", groups="g")
    check_adjusted(res, *with_dummies(data, SLOPES, absorb, "w"), data["g"], rtol=1e-7)


def test_large_groups_with_many_further_levels():
    rng = np.random.default_rng(1)
    data = panel("workers", n=600, groups=4, units=150).data
    data["firm"] = np.where(rng.random(600) < 0.7, data["unit"] % 80, rng.integers(80, size=600))
    res = jackreg.ols("y ~ x + z", data, absorb=["unit", "firm"]).fit(
        cov_type="jk-adjusted", groups="g"
    )
    check_adjusted(res, *with_dummies(data, SLOPES, ["unit", "firm"]), data["g"])


@pytest.mark.parametrize("absorb", [["unit"], ["year"], ["unit", "year"], ["firm", "unit", "year"]])
@pytest.mark.parametrize("by", [None, "g", "unit"])
def test_many_units_on_their_own_routes(absorb, by):
    data = panel(n=1200, groups=400, units=320).data
    data["firm"] = np.random.default_rng(0).integers(90, size=len(data))
    options = {"cov_type": "jk-adjusted", "groups": by}
    res = jackreg.ols("y ~ x + z", data, absorb=absorb).fit(**options)
    with warnings.catch_warnings(action="ignore", category=JackknifeWarning):
        full = jackreg.ols(f"y ~ x + z + C({') + C('.join(absorb)})", data).fit(**options)
    both = np.eye(len(full.params))[-2:]
    close(res.pvalues, full.t_test(both).pvalue, 1e-7)
    close(res.df_adjusted, full.t_test(both).df_denom, 1e-8)
    close(res.fvalue, full.f_test(both).fvalue, 1e-8)


def test_factors_that_repeat_each_other_lose_only_their_rank():
    data = panel().data.assign(cohort=lambda d: d["unit"] % 5, age=lambda d: d.year - d.unit % 5)
    absorb = ["unit", "year", "cohort", "age", "g:year"]
    res = jackreg.ols("y ~ x + z", data, absorb=absorb).fit(cov_type="jk-adjusted", groups="g")
    x, y = with_dummies(data, SLOPES, absorb)
    assert res.df_resid == len(y) - np.linalg.matrix_rank(x)
    check_adjusted(res, x, y, data["g"])


@pytest.mark.parametrize("shift", [0, 5], ids=["zero elsewhere", "found by a refit"])
@pytest.mark.parametrize("layout", ["nested", "crossing"])
def test_a_slope_that_rests_on_one_group(layout, shift, routes):
    data, absorb = panel(layout)
    data["treat"] = 1.0 * ((data["g"] == 2) & (data["year"] > 1))
    model = jackreg.ols("y ~ x + treat", data.assign(treat=data["treat"] + shift), absorb=absorb)
    x, y = with_dummies(data, ["x", "treat"], absorb)
    with pytest.warns(JackknifeWarning, match="group 2 loses rank.*error of treat is NaN"):
        res = model.fit(groups="g")
    close(res.params_deleted["x"], refits(x, y, data["g"])[:, 0])
    assert res.params_deleted["treat"].isna().tolist() == [g == 2 for g in range(6)]

    with pytest.warns(JackknifeWarning, match="Moore-Penrose"):
        res = model.fit(cov_type="jk-adjusted", groups="g")
    close(res.cov_params(), literal_cov(x, y, "jk-adjusted", data["g"])[:2, :2])
    both = np.eye(x.shape[1])[:2]
    close(res.df_adjusted, [hansen(x, r, data["g"])[0] for r in both])
    close(res.scale_adjusted, [hansen(x, r, data["g"])[1] for r in both])

    dropped = model.fit(cov_type="jk-adjusted", groups="g", singular="drop")
    maps = np.delete(contrast_maps(x, both[0], data["g"])[:, 0], 2, axis=0)
    close(dropped.bse["x"], np.linalg.norm(maps @ y))
    close(dropped.df_adjusted["x"], np.sum(maps**2) ** 2 / np.sum((maps @ maps.T) ** 2))


@pytest.mark.parametrize("size", [3e2, 1e3, 1e5, 99999999])
@pytest.mark.parametrize("by", [None, "g"])
def test_an_extreme_row_is_refitted(size, by, routes):
    data, absorb = panel()
    data.iloc[3, data.columns.get_loc("x")] = size
    res = jackreg.ols("y ~ x + z", data, absorb=absorb).fit(cov_type="jk-adjusted", groups=by)
    with warnings.catch_warnings(action="ignore", category=JackknifeWarning):
        full = jackreg.ols("y ~ x + z + C(unit) + C(year)", data).fit(
            cov_type="jk-adjusted", groups=by
        )
    x, y = with_dummies(data, SLOPES, absorb)
    close(res.params_deleted, refits(x, y, by and data[by])[:, :2], 1e-6)
    for member in ("bse", "df_adjusted", "scale_adjusted"):
        np.testing.assert_allclose(getattr(res, member), getattr(full, member)[SLOPES], rtol=1e-6)
    table = res.influence_table()
    close(table.iloc[3], full.influence_table()[table.columns].iloc[3], 1e-6)


def test_hansens_values():
    table = pd.read_csv(reference("hansen.csv")).set_index(["case", "term"])
    stores, organ = (pd.read_csv(reference(name)) for name in ("card_krueger.csv", "organ.csv"))
    by_store = jackreg.ols("fte ~ treatment + time", stores, absorb="store").fit(
        cov_type="jk-adjusted", groups="store"
    )
    with pytest.warns(JackknifeWarning, match="Moore-Penrose"):
        by_state = jackreg.ols("Rate ~ treat", organ, absorb=["id", "Quarter_Num"]).fit(
            cov_type="jk-adjusted", groups="id"
        )
    for case, res in (("ck_store_fe", by_store), ("organ_fe", by_state)):
        ours = [res.params, res.bse, res.df_adjusted, res.scale_adjusted, res.pvalues]
        close(np.column_stack([*ours, res.conf_int()]), table.loc[case].loc[res.params.index])


def test_summclusts_values():
    data = pd.read_csv(reference("nlswork.csv")).query("20 <= age <= 40").dropna()
    every = ["ind_code", "grade", "age", "birth_yr"]
    res = jackreg.ols("ln_wage ~ msp + union + race", data, absorb=every).fit(
        groups="ind_code", center="estimate"
    )
    close([res.params["msp"], res.bse["msp"]], [-0.018955, 0.007586], 0, 5e-7)
    formula = "ln_wage ~ msp + union + race + C(grade) + C(age) + C(birth_yr)"
    res = jackreg.ols(formula, data, absorb="ind_code").fit(
        groups="ind_code", center="estimate", singular="drop"
    )
    close(res.bse["msp"], 0.004173, 0, 5e-7)
