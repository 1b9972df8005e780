"""What a reader finds in a summary, checked against the members and against literal refits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracles import close, frame

import jackreg
from jackreg.report.tables import numbers

FORMULA = "invest ~ value + capital"


@pytest.fixture(scope="module")
def firms():
    return sm.datasets.grunfeld.load_pandas().data


@pytest.fixture(scope="module")
def wide():
    data = frame(360).assign(plant=lambda d: "p" + (d.index % 60).astype(str))
    return data, jackreg.ols("y ~ plant + x + z", data).fit()


def cells(table):
    return [[str(cell).strip() for cell in row] for row in table.data]


def stubs(table):
    return [row[0] for row in cells(table) if row[0]]


def flat(summary):
    return " ".join(str(summary).split())


def test_the_adjusted_summary_explains_its_p_values_in_place(firms):
    res = jackreg.ols(FORMULA, firms).fit(cov_type="jk-adjusted", groups="firm")
    tables, test = res.summary().tables, res.f_test("value = 0, capital = 0")
    head, _, value, _ = cells(tables[1])
    assert head[-2:] == ["K", "a"]
    assert value[3:5] + value[-2:] == ["6.548", "0.022", "1.51", "1.568"]
    assert f"F-statistic (2, {test.df_denom:.3g}):" in str(tables[0])
    assert "Omnibus" in str(tables[2])
    assert cells(tables[3])[1][-2:] == ["adjusted", "groups"]
    assert cells(tables[3])[3][-2] == f"{res.bse['value']:.4f}"
    assert max(map(len, str(res.summary()).splitlines())) == 78
    close(res.summary2().tables[1]["K"], res.df_adjusted)
    assert cells(res.nonlinear(lambda b: b["value"]).summary().tables[1])[1][-2:] == value[-2:]


def test_normal_tests_show_no_degrees_of_freedom(firms):
    with pytest.warns(jackreg.JackknifeWarning, match="use_t=False"):
        res = jackreg.ols(FORMULA, firms).fit(cov_type="jk-adjusted", use_t=False)
    assert "K" not in cells(res.summary().tables[1])[0]


def test_groups_are_ranked_by_their_real_deletions(firms):
    res = jackreg.ols(FORMULA, firms).fit(groups="firm")
    full, rows = smf.ols(FORMULA, firms).fit(), cells(res.summary().tables[4])[2:]
    assert [row[0] for row in rows[:2]] == ["General Motors", "General Electric"]
    for name, _, _, cooks, moved, by in rows:
        shift = smf.ols(FORMULA, firms[firms["firm"] != name]).fit().params - full.params
        assert cooks == f"{shift @ np.linalg.solve(full.cov_params(), shift) / 3:.4f}"
        scaled = (shift / res.bse).drop("Intercept")
        assert (moved, by) == (scaled.abs().idxmax(), f"{scaled[moved]:+.2f}")


@pytest.mark.filterwarnings("ignore:.*loses rank")
def test_group_dummies_do_not_spoil_the_ranking(firms):
    res = jackreg.ols(f"{FORMULA} + firm", firms).fit(groups="firm")
    slopes, full = ["value", "capital"], smf.ols(f"{FORMULA} + firm", firms).fit()
    shift = (res.params_deleted.loc["General Motors"] - res.params)[slopes]
    cooks = shift @ np.linalg.solve(full.cov_params().loc[slopes, slopes], shift) / 2
    assert cells(res.summary().tables[4])[2][::3] == ["General Motors", f"{cooks:.4f}"]


def test_a_long_run_of_dummies_folds_in_our_own_tables(wide):
    data, res = wide
    tables = res.summary().tables
    assert len(stubs(tables[1])) == 62
    assert stubs(tables[3]) == ["Intercept", "x", "z", "plant (59 dummies)"]
    assert len(stubs(res.summary(coefs="all").tables[3])) == 62
    by_hand = pd.get_dummies(data[["x", "plant"]], dtype=float)
    assert stubs(jackreg.OLS(data["y"], by_hand).fit().summary().tables[3]) == [
        "x",
        "plant (60 dummies)",
    ]


def test_numbered_columns_are_no_dummies():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 12))).add_prefix("lag_")
    assert len(stubs(jackreg.OLS(frame(60)["y"], x.assign(z=1.0)).fit().summary().tables[3])) == 13
    assert len(stubs(jackreg.ols("y ~ bs(z, 12) + x", frame(99)).fit().summary().tables[3])) == 14


def test_coefs_chooses_coefficients_or_terms(wide):
    res = wide[1]
    for table in res.summary(coefs=["z", 0]).tables[1:4:2]:
        assert stubs(table) == ["z", "Intercept"]
    assert len(stubs(res.summary(coefs="plant").tables[1])) == 59
    assert stubs(res.delete_d(1).summary(coefs="x").tables[1]) == ["x"]
    renamed = [f"b{j}" for j in range(62)]
    assert stubs(res.summary(xname=renamed, coefs=["z", "b1"]).tables[1]) == ["b61", "b1"]
    with pytest.raises(jackreg.JackknifeError, match="terms are Intercept, plant, x and z"):
        res.summary(coefs="plants")


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([1.015e6, 37711.0638], ["1015000.0", "37711.1"]),
        ([12.5, 0.00031], ["12.50000", "0.00031"]),
        ([3e6, 2e-5, np.nan], ["3.000e+06", "2.000e-05", "nan"]),
        ([2.0, 1e-17], ["2.0000", "0.0000"]),
    ],
)
def test_a_column_has_one_format(values, texts):
    assert numbers(values) == texts


def test_dominance_is_noted_in_slim_and_glm_summaries(firms):
    assert "A few groups dominate" in flat(
        jackreg.ols(FORMULA, firms).fit(groups="firm").summary(slim=True)
    )
    glm = smf.glm(FORMULA, firms, family=sm.families.Gamma(sm.families.links.Log())).fit()
    text = flat(jackreg.jackknife(glm, groups="firm").summary())
    assert "A few groups dominate" in text
    assert "Use cov_type='jk-adjusted'" in text
    text = flat(jackreg.jackknife(smf.rlm(FORMULA, firms).fit(), groups="firm").summary())
    assert "A few groups dominate" in text
    assert "Use cov_type='jk-adjusted'" in text


def test_a_likelihood_ratio_gives_way_to_the_jackknifes_wald_test():
    data = frame(120, groups=12).assign(count=lambda d: np.floor(d["w"] * (1 + d["g"])))
    res = jackreg.jackknife(smf.poisson("count ~ z + g", data).fit(disp=0), groups="g")
    expected = f"Jackknife Wald p: {res.f_test('z = 0, g = 0').pvalue:.4g}"
    for text in (flat(res.summary()), flat(res.summary2())):
        assert expected in text
        assert "LLR" not in text
    assert "do not use the jackknife" in flat(res.summary())


def test_every_kind_of_result_has_a_slim_summary(firms):
    glm = smf.glm(FORMULA, firms, family=sm.families.Gamma(sm.families.links.Log())).fit()
    res = jackreg.jackknife(glm, groups="firm")
    for each in (res, res.nonlinear(np.sum), jackreg.hodges_lehmann(frame()["y"])):
        assert len(each.summary(slim=True).tables) == 2 < len(each.summary().tables)
    assert float(cells(res.summary().tables[1])[2][2]) == pytest.approx(res.bse["value"], rel=0.05)


def test_dask_ranks_groups_on_the_chosen_coefficients_too(firms):
    parts = pytest.importorskip("dask.dataframe").from_pandas(firms, 2)
    summaries = [
        jackreg.ols(FORMULA, d).fit(groups="firm").summary(coefs="value") for d in (firms, parts)
    ]
    assert cells(summaries[0].tables[-1]) == cells(summaries[1].tables[-1])


def test_regressors_of_one_name_keep_their_own_columns_in_the_table_by_row():
    data = frame()
    exog = pd.DataFrame(np.c_[np.ones(len(data)), data[["x", "z"]]], columns=["const", "a", "b"])
    distinct, repeated = (
        jackreg.OLS(data["y"], each).fit().jackknife_summary().tables[0].data
        for each in (exog, exog.rename(columns={"b": "a"}))
    )
    assert repeated[2:] == distinct[2:]


@pytest.mark.parametrize("code", [9_999, 99_999_999, 1e15])
def test_the_influential_rows_include_one_whose_leverage_hides_it_from_c(code):
    data = frame()
    assert "although c is" not in str(jackreg.ols("y ~ x + z", data).fit().summary())
    data.loc[17, "x"] = code
    res = jackreg.ols("y ~ x + z", data).fit()
    measures = res.influence_table()
    assert measures["cooks_d"].idxmax() == 17
    assert 17 not in measures["c"].nlargest(5).index
    summary = res.summary()
    assert summary.tables[-1].data[-1][0] == "17"
    assert "end with row 17, whose deletion moves the fit far" in " ".join(str(summary).split())


def test_the_influential_rows_include_each_miscoded_row_of_a_real_survey():
    data = sm.datasets.anes96.load_pandas().data
    data.loc[1, "age"] = 99_999
    logit = jackreg.jackknife(smf.logit("vote ~ age + educ", data).fit(disp=0))
    assert logit.influence_table()["cooks_d"].idxmax() == 1
    assert "1" in [line[0] for line in logit.summary().tables[-1].data]
    data.loc[400, "educ"] = 9_999
    res = jackreg.ols("TVnews ~ age + educ", data).fit()
    assert set(res.influence_table()["cooks_d"].nlargest(2).index) == {1, 400}
    assert {"1", "400"} <= {line[0] for line in res.summary().tables[-1].data}
