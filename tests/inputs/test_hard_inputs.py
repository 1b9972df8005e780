"""Inputs that break other tools: rank, dtypes, weights and names."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracles import TYPES, close, design, frame, literal_cov
from scipy import stats

import jackreg
from jackreg import JackknifeError, JackknifeWarning


@pytest.mark.parametrize("cov_type", TYPES[:3])
@pytest.mark.parametrize("formula", ["y ~ x + f", "y ~ f + x"])
def test_levels_of_one_row(cov_type, formula):
    data = frame().sample(frac=1, random_state=len(formula + cov_type))
    data.loc[[4, 9], "f"] = ["p", "q"]
    with pytest.warns(
        JackknifeWarning, match=r"rows [49] and [49] .* f\[T.p\] and f\[T.q\] is NaN"
    ):
        res = jackreg.ols(formula, data).fit(cov_type=cov_type)
    lost = res.params.index.isin(["f[T.p]", "f[T.q]"])
    assert res.bse.isna().tolist() == lost.tolist()
    close(res.bse[~lost], np.sqrt(np.diag(literal_cov(*design(res), cov_type)))[~lost])
    assert res.params_deleted.isna().sum().sum() == 2
    assert res.influence_table()["resid_deleted"].isna().sum() == 2
    assert np.isfinite(res.get_prediction(data.loc[[0]]).se_mean).all()
    assert np.isnan(res.get_prediction(data.loc[[4]]).se_mean).all()
    with pytest.warns(JackknifeWarning, match="no jackknife standard error"):
        table = sm.stats.anova_lm(res, typ=2)
    close(table.loc["x", "PR(>F)"], res.pvalues["x"])


@pytest.mark.parametrize("cov_type", TYPES)
def test_a_polynomial_in_years(cov_type):
    data = frame(63).assign(year=np.arange(63) % 21 + 2000, t=np.arange(63) % 21 - 10)
    raw, centred = (
        jackreg.ols(f"y ~ {t} + I({t}**2) + I({t}**3)", data).fit(cov_type=cov_type)
        for t in ("year", "t")
    )
    close(raw.pvalues.iloc[-1], centred.pvalues.iloc[-1], 1e-5)
    close(raw.get_prediction().se_mean, centred.get_prediction().se_mean, 1e-5)


@pytest.mark.parametrize("cov_type", TYPES)
def test_a_duplicated_column(cov_type):
    data = frame().assign(twice=lambda d: 2 * d["x"])
    with pytest.warns(JackknifeWarning, match="Aliased coefficients, here x and twice"):
        res = jackreg.ols("y ~ x + twice + z", data).fit(cov_type=cov_type)
    reduced = jackreg.ols("y ~ x + z", data).fit(cov_type=cov_type)
    close(res.pvalues[["Intercept", "z"]], reduced.pvalues[["Intercept", "z"]])
    assert res.bse[["x", "twice"]].isna().all()
    close(res.t_test("x + 2 * twice = 0").pvalue, reduced.pvalues["x"], 1e-8)
    close(res.params, np.linalg.pinv(res.model.exog) @ data["y"])
    assert "Aliased" in str(res.summary())


def test_a_constant_alone():
    y = frame(12)["y"]
    model = jackreg.ols("y ~ 1", y.to_frame())
    for cov_type in TYPES:
        res = model.fit(cov_type=cov_type)
        close(res.conf_int().iloc[0], stats.t.interval(0.95, 11, y.mean(), y.sem()))
        assert "Intercept" in str(res.summary()) + str(res.jackknife_summary())
    close([res.delete_d(d).bse.iloc[0] for d in range(1, 12)], [y.sem()] * 11)


@pytest.mark.parametrize("cov_type", TYPES)
def test_zero_weights_are_as_no_rows(cov_type):
    data = frame()
    data.loc[[0, 7, 30], "w"] = 0
    res = jackreg.wls("y ~ x", data, weights="w").fit(cov_type=cov_type)
    expected = jackreg.wls("y ~ x", data[data["w"] > 0], weights="w").fit(cov_type=cov_type)
    close(res.conf_int(), expected.conf_int())
    close([res.f_pvalue, res.scale], [expected.f_pvalue, expected.scale])
    pd.testing.assert_frame_equal(res.influence_table(), expected.influence_table())
    assert "3 rows of weight zero" in str(res.summary())


@pytest.mark.parametrize(
    "dtype", ["Float64", "Int64", "float32", "int8", "double[pyarrow]", "int64[pyarrow]"]
)
def test_numeric_dtypes_equal_float64(dtype):
    clean = frame()[["y", "x", "w"]].mul(3).round().assign(w=lambda d: d["w"] + 1)
    data = clean.astype(dtype)
    if dtype != "int8":
        clean.loc[3, "x"], data.loc[3, "x"] = np.nan, None
    formula = "y ~ x + I(x**2)"
    res, expected = (jackreg.wls(formula, d, weights="w").fit() for d in (data, clean))
    close(res.bse, expected.bse, 1e-12)
    arrays = jackreg.OLS(data["y"], data[["x", "w"]], missing="drop").fit()
    close(arrays.bse, jackreg.ols("y ~ 0 + x + w", clean).fit().bse, 1e-12)


@pytest.mark.parametrize("dtype", ["boolean", "bool[pyarrow]"])
def test_boolean_columns_with_missing_values(dtype):
    data = frame().assign(b=lambda d: (d["z"] > 0).astype(dtype))
    data.loc[3, "b"] = None
    expected = jackreg.ols("y ~ x + I(1.0 * (z > 0))", data.drop(index=3)).fit()
    close(np.sort(jackreg.ols("y ~ x + b", data).fit().bse), np.sort(expected.bse))


@pytest.mark.parametrize(
    "spoil",
    [lambda s: s.str.replace(".", ","), lambda s: " " + s, lambda s: s.mask(s.index == 3, "n/a")],
)
def test_numbers_stored_as_text(spoil):
    data = frame().assign(x=lambda d: spoil(d["x"].round(3).astype(str)))
    quoted = "n/a" if "n/a" in set(data["x"]) else data.loc[0, "x"]
    with pytest.raises(JackknifeError, match=f"'x' holds numbers stored as text.*{quoted}"):
        jackreg.ols("y ~ x", data)
    assert jackreg.ols("y ~ C(x)", data).exog.shape[1] > 30


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("x", np.inf, "'x' is infinite in row 105"),
        ("y", -np.inf, "'y' is infinite in row 105"),
        ("w", -1.0, "'w'.* negative, infinite or missing in row 105"),
        ("w", np.inf, "'w'.* row 105"),
    ],
)
@pytest.mark.parametrize("n", [40, 20_000])
def test_bad_values_are_named(column, value, message, n):
    data = frame(n).set_axis(range(100, 100 + n))
    data.loc[105, column] = value
    with pytest.raises(JackknifeError, match=message):
        jackreg.wls("y ~ x", data, weights="w").fit()


def test_missing_values_in_arrays_are_named():
    x = np.random.default_rng(0).normal(size=(9, 2))
    x[4, 1] = np.nan
    with pytest.raises(JackknifeError, match=r"exog\[:, 1\].* missing in row 4"):
        jackreg.OLS(np.arange(9.0), x).fit()


@pytest.mark.parametrize("cov_type", TYPES)
@pytest.mark.parametrize("n", [20, 20_000])
@pytest.mark.parametrize("response", [lambda d: 0.1 + 0.7 * d["x"], lambda d: 0.3, lambda d: 0.0])
def test_an_exact_fit_never_gives_p_zero(cov_type, n, response):
    with pytest.warns(JackknifeWarning, match="degenerate"):
        res = jackreg.ols("y ~ x", frame(n).assign(y=response)).fit(cov_type=cov_type)
    assert res.pvalues.isna().all()
    assert np.isnan(res.f_pvalue)
    assert "degenerate" in str(res.summary())


@pytest.mark.filterwarnings("ignore:The standard error of")
def test_what_is_derived_from_an_exact_fit_never_gives_p_zero():
    res = jackreg.ols("I(0.1 + 0.7 * x) ~ x", frame(12)).fit()
    derived = [res.nonlinear(lambda b: b["Intercept"] / b["x"], t) for t in TYPES]
    for each in (*derived, res.fit_robust(), res.delete_d(3), res.bootstrap(50, rng=0)):
        assert np.isnan(each.pvalues).all()


def test_a_level_without_variation_never_gives_p_zero():
    data = frame().assign(y=lambda d: d["y"].where(d["f"] != "a", 0.7))
    with pytest.warns(JackknifeWarning, match="Intercept is degenerate"):
        res = jackreg.ols("y ~ f", data).fit()
    assert res.pvalues.isna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: jackreg.ols("y ~ x + z", d[:3]).fit(), "3 rows for 3"),
        (lambda d: jackreg.ols("y ~ x", d.assign(x=np.nan)), "0 of 40 rows"),
        (lambda d: jackreg.ols("y ~ x", d).fit(cov_type="jk"), "'jk-balanced'.*'HC3'"),
        (lambda d: jackreg.ols("y ~ x", d).fit(cov_kwds={"d": 2}), "groups, center, singular"),
        (
            lambda d: jackreg.ols("y ~ x", d).fit(cov_kwds={"center": "median"}),
            "'mean', 'estimate'",
        ),
        (lambda d: jackreg.ols("y ~ x", d).fit().cov_jackknife("jk-weighted", ddof=40), "0 to 39"),
        (lambda d: jackreg.ols("y ~ x", d).fit().conf_int(95), "alpha=95"),
        (lambda d: jackreg.ols("y ~ x", d, weights=d["w"]), "Use wls"),
        (lambda d: jackreg.ols("I(y * 1e160) ~ x", d).fit(), "Rescale"),
        (lambda d: jackreg.ols("y ~ x", d, groups="g"), "cov_kwds"),
        (lambda d: jackreg.OLS(d["y"], d[["x", "f"]]), "Column 'f' of exog holds 'a'"),
        (lambda d: jackreg.OLS(d["y"][:5], d[["x"]]), "each of the 40 rows"),
        (lambda d: jackreg.jackknife(smf.ols("y ~ x", d)), "Pass what fit"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(JackknifeError, match=message):
        call(frame())


def test_names_stay_text_in_html_and_latex():
    data = frame().set_axis([f"<i>{i}</i>" for i in range(40)])
    data["f"] = data["f"].map({"a": "0a", "b": "<b>x</b>", "c": r"a_b & c \z{%}"})
    res = jackreg.ols("y ~ f + I(x < 3)", data).fit()
    summaries = [
        res.summary(title="<b>t</b>"),
        res.summary2(),
        res.jackknife_summary(coefs=[1, 2, 3]),
    ]
    summaries += [res.fit_robust().summary(), res.model.design_report().summary()]
    for summary in summaries:
        page, source = summary.as_html(), summary.as_latex()
        assert not re.search("<[bi]>|x < 3", page)
        assert "&lt;b&gt;x&lt;/b&gt;" in page
        assert r"a\_b \& c \textbackslash{}z\{\%\}" in source
        assert "I(x $<$ 3)" in source
        assert "<b>x</b>" in str(summary)
    assert "<b>" not in res.summary().tables[1].as_html()


def test_the_users_data_are_left_alone():
    data = frame().astype({"x": "Float64"})
    before, options = data.copy(), {"groups": "g", "use_t": False}
    res = jackreg.wls("y ~ x", data, weights="w").fit(cov_kwds=options)
    res.summary(), res.pseudovalues(), res.fit_robust(), res.remove_data()
    pd.testing.assert_frame_equal(data, before)
    assert options == {"groups": "g", "use_t": False}
    assert not res.use_t
    assert "normal distribution" in res.cov_kwds["description"]


def test_a_norm_that_is_tuned_again_after_the_fit_does_not_reach_its_refits():
    data, norm = frame(), sm.robust.norms.HuberT()
    fit = smf.rlm("y ~ x", data, M=norm).fit()
    res, right = jackreg.jackknife(fit), jackreg.jackknife(fit, groups="g")
    norm.t = 0.3
    close(res.cov_jackknife(groups="g"), right.cov_params())


@pytest.mark.parametrize("groups", ["g", ["g", "f"]])
def test_a_function_of_a_fit_with_normal_tests_says_that_it_uses_t(groups):
    with_t, normal = (
        jackreg.ols("y ~ x", frame()).fit(groups=groups, use_t=use_t).nonlinear(lambda b: b["x"])
        for use_t in (True, False)
    )
    assert str(normal.summary()) == str(with_t.summary())
