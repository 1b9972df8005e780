"""What a user of `absorb` gives, gets and is told."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracles import close
from panels import panel
from statsmodels.iolib.summary2 import summary_col

import jackreg
from jackreg import JackknifeError, JackknifeWarning

BOTH = ["unit", "year"]


def fit(data, formula="y ~ x + z", absorb=BOTH, **options):
    model = jackreg.ols(formula, data, absorb=absorb)
    return model.fit(**{"cov_type": "jk-adjusted", "groups": "g"} | options)


def same(left, right):
    for member in ("params", "bse", "pvalues", "params_deleted"):
        close(getattr(left, member), getattr(right, member))


def test_the_fit_is_that_of_the_regression_with_dummies():
    data = panel().data
    res = jackreg.wls("y ~ x + z", data, weights="w", absorb=BOTH).fit()
    stock = smf.wls("y ~ 0 + C(unit) + C(year) + x + z", data, weights=data["w"]).fit()
    assert list(res.params.index) == ["x", "z"]
    for member in ("resid", "fittedvalues", "wresid", "ssr", "scale", "llf", "aic", "bic"):
        close(getattr(res, member), getattr(stock, member))
    for member in ("rsquared", "rsquared_adj", "df_resid", "df_model", "nobs", "mse_resid"):
        close(getattr(res, member), getattr(stock, member))
    assert res.resid.index.equals(data.index)
    close(res.absorbed_effects["unit"], stock.params.filter(like="unit"))
    close(res.absorbed_effects["year"], [0, *stock.params.filter(like="year")])
    only_effects = smf.wls("y ~ C(unit) + C(year)", data, weights=data["w"]).fit()
    close(res.rsquared_within, 1 - stock.ssr / only_effects.ssr)
    close(res.fvalue, res.f_test("x = 0, z = 0").fvalue)
    new = data.sample(9, random_state=0).assign(x=3.0, year=2)
    close(res.predict(new), stock.predict(new))
    close(res.predict(new[:2]), stock.predict(new[:2]))
    close(res.predict(), stock.fittedvalues)
    close(res.predict(new.iloc[0]), stock.predict(new[:1]))
    close(res.predict(new.iloc[0].to_dict()), stock.predict(new[:1]))


def test_every_way_of_giving_the_factors_agrees():
    data = panel().data
    expected, x = fit(data), data[["x", "z"]]
    options = {"cov_type": "jk-adjusted", "groups": data["g"].to_numpy()}
    text = data.assign(unit="u" + data["unit"].astype(str), year=data["year"].astype("category"))
    same(fit(text), expected)
    same(fit(data.set_index(BOTH)), expected)
    same(fit(data, absorb=["year", data["unit"].sort_index()]), expected)
    for absorb in (data[BOTH].sort_index(), data[BOTH].to_numpy(), [data["unit"], data["year"]]):
        same(jackreg.OLS(data["y"], x, absorb=absorb).fit(**options), expected)
    plain = jackreg.OLS(data["y"].values, sm.add_constant(x.values), absorb=data[BOTH].values)
    res = plain.fit(**options)
    same(res, expected)
    for exog in (x.values, sm.add_constant(x.values)):
        close(res.predict(exog, absorb=data[BOTH].values), expected.fittedvalues)
    with pytest.raises(JackknifeError, match="predict.exog, absorb="):
        res.predict(x.values)


def test_crossed_factors():
    data = panel(n=150).data
    res = fit(data, absorb=["unit", "year:firm"])
    same(res, fit(data.assign(both=10 * data["year"] + data["firm"]), absorb=["unit", "both"]))
    assert res.absorbed_effects["year:firm"].index.names == ["year", "firm"]
    close(res.predict(data), res.fittedvalues)


def test_factors_in_the_formula_keep_their_coding_and_their_terms():
    data = panel().data
    res = fit(data, "y ~ C(year) + x", "unit", cov_type="jk-balanced")
    assert list(res.params.index) == ["C(year)[T.1]", "C(year)[T.2]", "C(year)[T.3]", "x"]
    terms = res.wald_test_terms(scalar=True).table
    close(terms.loc["C(year)", "pvalue"], res.f_test(np.eye(4)[:3]).pvalue)
    close(res.params["x"], fit(data, "y ~ x").params["x"])


def test_missing_labels_and_zero_weights_leave_their_rows_out():
    data = panel().data.astype({"unit": str})
    rows = data.index[[3, 10, 20]]
    holed = data.copy()
    holed.loc[rows[0], "unit"], holed.loc[rows[1], "unit"] = None, " "
    holed.loc[rows[2], "year"] = np.nan
    expected = fit(data.drop(rows))
    same(fit(holed), expected)
    arrays = holed["y"], holed[["x", "z"]]
    options = {"cov_type": "jk-adjusted", "groups": data["g"]}
    same(jackreg.OLS(*arrays, missing="drop", absorb=holed[BOTH]).fit(**options), expected)
    assert holed["y"].notna().all()
    with pytest.raises(JackknifeError, match=f"factor unit is missing in rows {rows[0]} and"):
        jackreg.OLS(*arrays, absorb=holed[BOTH])

    counted = data["unit"] != "4"
    res = jackreg.wls("y ~ x + z", data, weights=1.0 * counted, absorb=BOTH).fit(**options)
    expected = fit(data[counted])
    same(res, expected)
    assert "4" not in res.absorbed_effects["unit"]
    assert res.fittedvalues.isna().equals(~counted)
    close(
        [res.rsquared, res.llf, res.df_resid], [expected.rsquared, expected.llf, expected.df_resid]
    )
    assert "rows of weight zero" in str(res.summary())


def test_a_regressor_that_the_effects_absorb_is_named():
    data = panel(n=400).data
    data["born"], data["noise"] = 1950.1 + data["unit"] / 3, np.sin(data.index)
    data["age"], data["tenure"] = 2000.3 + data["year"] - data["born"], data["noise"] / 1e3
    data["before"] = 1e4 + data["age"] - data["tenure"]
    expected = fit(data, "y ~ x + tenure")
    with pytest.warns(JackknifeWarning, match="explain all the variation of born and age"):
        res = fit(data, "y ~ born + x + age + tenure")
    assert res.bse.isna().tolist() == [True, False, True, False]
    close(res.conf_int().dropna(), expected.conf_int())
    close(res.fvalue, expected.fvalue)
    with pytest.warns(JackknifeWarning, match="tenure and before are collinear"):
        res = fit(data, "y ~ tenure + x + before")
    close(res.conf_int().loc["x"], expected.conf_int().loc["x"])
    with pytest.raises(JackknifeError, match="explain every regressor"):
        fit(data, "y ~ born + age")


def test_a_prediction_that_the_data_leave_open_is_nan():
    data, absorb = panel("disconnected")
    res = fit(data, absorb=absorb)
    new = pd.DataFrame({"x": 1, "z": 0, "unit": [0, 0, 99, None], "firm": [1, 4, 1, 1]})
    with pytest.warns(JackknifeWarning) as caught:
        assert res.predict(new).isna().tolist() == [False, True, True, True]
    assert "no effect for the unit of row 2," in str(caught[0].message)
    assert "do not determine the prediction for row 1," in str(caught[1].message)
    close(res.predict(data), res.fittedvalues)

    with pytest.warns(JackknifeWarning, match="variation of size"):
        res = fit(data.assign(size=data["unit"] ** 2), "y ~ x + size", "unit")
    with pytest.warns(JackknifeWarning, match="do not determine"):
        values = res.predict({"x": [1, 1], "size": [4, 5], "unit": [2, 2]})
    assert values.isna().tolist() == [False, True]


def test_saving_and_removing_the_data():
    data = panel().data
    res = fit(data)
    loaded = pickle.loads(pickle.dumps(res))
    same(loaded, res)
    close(loaded.t_test("x = z").pvalue, res.t_test("x = z").pvalue)
    loaded.remove_data()
    bare = pickle.loads(pickle.dumps(loaded))
    close(bare.conf_int(), res.conf_int())
    close(bare.predict(data), res.fittedvalues)
    close([bare.rsquared_within, bare.aic], [res.rsquared_within, res.aic])
    assert "unit (14 levels)" in " ".join(str(bare.summary()).split())
    for needs_data in (lambda: bare.t_test("x = z"), lambda: bare.params_deleted):
        with pytest.raises(JackknifeError, match="need.* the data"):
            needs_data()


def test_another_covariance_of_the_same_fit():
    data = panel().data
    res = jackreg.ols("y ~ x + z", data, absorb=BOTH).fit()
    same(res.get_robustcov_results("jk-adjusted", groups="g"), fit(data))
    by_rows = fit(data).get_robustcov_results("jk-weighted", groups=None)
    close(by_rows.cov_params(), res.cov_jackknife("jk-weighted"))
    same(jackreg.jackknife(res, "jk-adjusted", groups="g"), fit(data))


def test_summaries_tables_and_plots():
    data = panel().data
    res, rows = fit(data), fit(data, groups=None)
    text = " ".join(str(res.summary()).split())
    assert "unit (14 levels) and year (4 levels) are absorbed" in text
    assert "2 rows are alone in their level" in text
    assert "Within R-squared" in text
    assert "Most influential rows" in str(rows.summary())
    assert "by observation" in str(res.jackknife_summary())
    assert f"{res.bse['x']:.4f}" in str(summary_col([res, rows]))
    assert f"{res.bse['x']:.4f}" in str(res.summary2())
    stargazer = pytest.importorskip("stargazer.stargazer")
    assert f"({res.bse['x']:.3f})" in stargazer.Stargazer([res, rows]).render_html()
    for each in (res, rows):
        for plot in (each.plot_influence, each.plot_pseudovalues, each.plot_deletions):
            assert plot().axes


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("bootstrap", lambda res: res.bootstrap(10)),
        ("fit_robust", lambda res: res.fit_robust()),
        ("fit_robust", lambda res: res.nonlinear(np.prod).fit_robust()),
        ("delete_d", lambda res: res.delete_d(2)),
        ("d=2", lambda res: res.cov_jackknife("jk-delete-d", d=2)),
        ("d=2", lambda res: res.nonlinear(np.prod, "jk-delete-d", d=2)),
        ("predict_interval", lambda res: res.predict_interval()),
        ("get_prediction", lambda res: res.get_prediction()),
        ("HC3", lambda res: res.HC3_se),
        ("HAC", lambda res: res.model.fit(cov_type="HAC", cov_kwds={"maxlags": 1})),
        ("HAC", lambda res: res.get_robustcov_results("HAC", maxlags=1)),
        ("anova_lm", sm.stats.anova_lm),
        ("design_report", lambda res: res.model.design_report()),
        ("fit_regularized", lambda res: res.model.fit_regularized()),
    ],
)
def test_what_is_not_offered_is_refused_by_name(name, use):
    res = jackreg.ols("y ~ x + z", panel().data, absorb=BOTH).fit()
    with pytest.raises(JackknifeError, match=f"{name}.* not offered with absorb="):
        use(res)


def test_dask_is_refused_by_name():
    frame = pytest.importorskip("dask.dataframe").from_pandas(panel().data, 2)
    with pytest.raises(JackknifeError, match="absorb"):
        jackreg.ols("y ~ x", frame, absorb="unit")


def test_messages_point_the_way():
    rows = np.arange(30000)
    data = pd.DataFrame({"y": np.sin(rows), "x": np.cos(rows), "a": rows // 3, "b": rows % 7001})
    with pytest.raises(JackknifeError, match="absorb='a'"):
        jackreg.ols("y ~ x + C(a)", data)
    with pytest.raises(Exception, match="absorb='firm'"):
        jackreg.ols("y ~ x | a", data)
    with pytest.raises(JackknifeError, match=r"6,000 levels in all.*b \(7,001\)"):
        jackreg.ols("y ~ x", data, absorb=["a", "b"])
    with pytest.raises(JackknifeError, match="Give a list of names"):
        jackreg.ols("y ~ x", data, absorb="a + b")
    with pytest.raises(JackknifeError, match="at least one regressor"):
        jackreg.ols("y ~ 1", data, absorb="a")
    with pytest.raises(JackknifeError, match="'x' is infinite in row 4"):
        jackreg.ols("y ~ x", data.assign(x=data["x"].mask(rows == 4, np.inf)), absorb="a").fit()
    with pytest.raises(JackknifeError, match="more rows than"):
        jackreg.ols("y ~ x", data.iloc[1:4], absorb="a").fit()


def test_sizes_that_cost_digits_draw_a_warning():
    data = panel().data
    first = data.index == data.index[0]
    with pytest.warns(JackknifeWarning, match="code for a missing value"):
        fit(data.assign(x=data["x"].mask(first, 1e13)))
    with pytest.warns(JackknifeWarning, match="largest weight"):
        jackreg.wls("y ~ x", data, weights=data["w"].mask(first, 1e9), absorb="unit").fit()


def test_later_changes_to_the_users_arrays_do_not_reach_the_fit():
    data = panel().data
    y, x, units = (data[name].to_numpy(copy=True) for name in ("y", "x", "unit"))
    expected = jackreg.OLS(y.copy(), x.copy(), absorb=units.copy()).fit()
    res = jackreg.OLS(y, x, absorb=units).fit()
    y[:], x[:], units[:] = 0, 1, 2
    same(pickle.loads(pickle.dumps(res)), expected)
