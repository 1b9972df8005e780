"""Our results are statsmodels' results. CI repeats these on each version and formula engine."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracles import TYPES, close, frame
from scipy import stats
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.iolib.summary2 import summary_col

import jackreg

FORMULA = "y ~ x + z * f"


@pytest.fixture
def pair():
    """The weighted jackknife and its stock twin, HC1 with the t law."""
    data = frame(60)
    stock = smf.wls(FORMULA, data, weights=data["w"]).fit(cov_type="HC1", use_t=True)
    return jackreg.wls(FORMULA, data, weights="w").fit(cov_type="jk-weighted"), stock


def test_types(pair):
    res = jackreg.ols("y ~ x", frame()).fit()
    assert isinstance(res, ResultsWrapper)
    assert isinstance(res.model, sm.OLS)
    assert isinstance(pair[0].model, sm.WLS)
    assert isinstance(res._results, sm.regression.linear_model.OLSResults)
    assert "statsmodels" in str(type(res))
    assert {"params", "pseudovalues", "rsquared"} <= set(dir(res))
    assert sm.OLS.fit.__module__.startswith("statsmodels")


def test_attributes_equal_statsmodels(pair):
    res, stock = pair
    for name in [
        "f_pvalue",
        "fvalue",
        "params",
        "bse",
        "tvalues",
        "pvalues",
        "resid",
        "wresid",
        "fittedvalues",
        "rsquared",
        "rsquared_adj",
        "aic",
        "llf",
        "scale",
        "df_model",
        "df_resid",
        "nobs",
        "condition_number",
        "HC3_se",
        "normalized_cov_params",
    ]:
        if name == "f_pvalue":
            _ = stock.fvalue
        close(getattr(res, name), getattr(stock, name))
        assert np.ndim(getattr(res, name)) == np.ndim(getattr(stock, name))
    pd.testing.assert_frame_equal(res.conf_int(0.1), stock.conf_int(0.1))
    pd.testing.assert_frame_equal(res.cov_params(), stock.cov_params())
    close(res.cov_params(np.eye(7)[:2]), stock._results.cov_params(np.eye(7)[:2]))


@pytest.mark.filterwarnings("ignore:The behavior of wald_test")
def test_tests_equal_statsmodels(pair):
    res, stock = pair
    for hypothesis in ("x = 1", "x = z, Intercept = 2", np.eye(7)[2:5], (np.eye(7)[:2], [1, 2])):
        ours, theirs = res.t_test(hypothesis), stock.t_test(hypothesis)
        pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame())
        assert np.shape(ours.sd) == np.shape(theirs.sd)
        close(
            res.t_test(hypothesis, use_t=False).pvalue, stock.t_test(hypothesis, use_t=False).pvalue
        )
        close(res.f_test(hypothesis).pvalue, stock.f_test(hypothesis).pvalue)
        ours, theirs = (each.wald_test(hypothesis, use_f=False) for each in pair)
        close(ours.statistic, theirs.statistic)
        close(ours.pvalue, theirs.pvalue)
    close(*(each.wald_test_terms(scalar=True).table for each in pair))
    close(*(each.t_test_pairwise("f").result_frame["P>|t|"] for each in pair))
    for options in ({"typ": 2}, {"typ": 3}, {"typ": 2, "robust": "hc3"}):
        close(*(sm.stats.anova_lm(each, **options) for each in pair))
    new = frame(12, seed=4)
    pd.testing.assert_frame_equal(*(each.get_prediction(new).summary_frame() for each in pair))
    pd.testing.assert_series_equal(*(each.predict(new) for each in pair))


def test_everything_uses_the_groups_degrees_of_freedom():
    data = frame()
    res = jackreg.ols("y ~ x", data).fit(cov_kwds={"groups": "g"})
    p = 2 * stats.t.sf(abs(res.tvalues["x"]), 6)
    assert res.df_resid == 38
    close([res.f_pvalue, res.pvalues["x"], res.t_test("x").pvalue, res.f_test("x").pvalue], [p] * 4)
    close(sm.stats.anova_lm(res, typ=2).loc["x", "PR(>F)"], p)
    close(res.summary2().tables[1].loc["x", "P>|t|"], p)
    close(res.get_prediction(pd.DataFrame({"x": [0.0]})).conf_int()[0], res.conf_int().iloc[0])


@pytest.mark.parametrize("cov_type", TYPES)
def test_a_printed_source_is_unchanged_and_not_followed(cov_type):
    stock = smf.ols(FORMULA, frame(60)).fit(cov_type="HC3")
    before = stock.summary().tables[1].as_text(), stock.fvalue, stock.cov_kwds["description"]
    res = jackreg.jackknife(stock, cov_type)
    fresh = jackreg.ols(FORMULA, frame(60)).fit(cov_type=cov_type)
    for i, rows in ((0, slice(0, 4)), (1, slice(None))):
        assert res.summary().tables[i].data[rows] == fresh.summary().tables[i].data[rows]
    res.remove_data()
    assert (
        stock.summary().tables[1].as_text(),
        stock.fvalue,
        stock.cov_kwds["description"],
    ) == before
    survivor = jackreg.jackknife(stock, cov_type)
    stock.remove_data()
    close(survivor.params_deleted, fresh.params_deleted)


@pytest.mark.parametrize(
    ("cov_type", "options"),
    [
        ("nonrobust", {}),
        ("HC0", {}),
        ("HC3", {}),
        ("HAC", {"maxlags": 2}),
        ("cluster", {"groups": frame()["g"]}),
    ],
)
def test_stock_types_keep_their_meaning(cov_type, options):
    stock = smf.ols("y ~ x", frame()).fit(cov_type=cov_type, cov_kwds=options)
    res = jackreg.ols("y ~ x", frame()).fit(cov_type=cov_type, cov_kwds=options)
    assert res.summary().tables[1].data == stock.summary().tables[1].data
    close([res.fvalue, res.f_pvalue], [stock.fvalue, stock.f_pvalue])
    assert len(res.params_deleted) == (7 if cov_type == "cluster" else 40)
    grouped = jackreg.jackknife(stock, "jk-adjusted", groups="g")
    close(grouped.get_robustcov_results(cov_type, stock.use_t, **options).pvalues, stock.pvalues)
    close(res.get_robustcov_results("jk-adjusted", groups="g").pvalues, grouped.pvalues)


@pytest.mark.parametrize("cov_type", [*TYPES, "HC3"])
@pytest.mark.parametrize("remove_data", [False, True])
def test_save_and_load(cov_type, remove_data):
    data = frame()
    model = jackreg.ols("y ~ np.log(x) + f", data)
    res, file = model.fit(cov_type=cov_type), io.BytesIO()
    limits, test, predicted = res.conf_int(), res.t_test([1, 2, 0, 1]).pvalue, res.predict(data)
    res.save(file, remove_data=remove_data)
    loaded = type(res).load(io.BytesIO(file.getvalue()))
    for each in (loaded, copy.deepcopy(loaded)):
        close(each.conf_int(), limits)
        close(each.t_test([1, 2, 0, 1]).pvalue, test)
        close(each.predict(data), predicted)
        assert cov_type in str(each.summary())
    if remove_data:
        with pytest.raises(jackreg.JackknifeError, match="remove_data"):
            loaded.pseudovalues()
    else:
        close(loaded.pseudovalues(), res.pseudovalues())
    assert len(model.fit().params_deleted) == 40


@pytest.mark.parametrize("options", [{}, {"groups": np.arange(20_000) % 9}])
def test_remove_data_leaves_nothing_long(options):
    rng = np.random.default_rng(0)
    model = jackreg.WLS(rng.normal(size=20_000), rng.normal(size=(20_000, 3)), rng.random(20_000))
    res = model.fit(cov_type="jk-adjusted", cov_kwds=options)
    res.summary(), res.pseudovalues(), res.remove_data()
    assert len(pickle.dumps(res)) < 15_000


def test_tables_of_several_models():
    stargazer = pytest.importorskip("stargazer.stargazer")
    data = frame()
    fits = [
        jackreg.ols("y ~ x + z", data).fit(cov_type=t, cov_kwds={"groups": "g"}) for t in TYPES[::3]
    ]
    columns, table = str(summary_col(fits, stars=True)), stargazer.Stargazer(fits)
    for res, extracted in zip(fits, table.model_data, strict=True):
        assert f"({res.bse['x']:.4f})" in columns
        assert f"({res.bse['x']:.3f})" in table.render_html()
        close(extracted["p_values"], res.pvalues)
        close(extracted["conf_int_low_values"], res.conf_int()[0])


def test_arrays_in_give_arrays_out():
    data = frame()
    res = jackreg.OLS(data["y"].tolist(), sm.add_constant(data[["x"]].to_numpy())).fit()
    for value in (res.bse, res.conf_int(), res.params_deleted, res.bias, res.cov_jackknife()):
        assert type(value) is np.ndarray
    assert "x1" in str(res.summary())


@pytest.mark.parametrize("columns", [["x"], ["x", "two"], ["a", "not_a", "x"], ["two", "one", "x"]])
def test_constants_are_found_as_statsmodels_finds_them(columns):
    data = frame().assign(
        one=1.0, two=2.0, a=lambda d: 1.0 * (d["f"] == "a"), not_a=lambda d: 1 - d["a"]
    )
    ours, theirs = (cls(data["y"], data[columns]) for cls in (jackreg.OLS, sm.OLS))
    assert (ours.k_constant, ours.data.const_idx) == (theirs.k_constant, theirs.data.const_idx)


@pytest.mark.filterwarnings("ignore:Weights are not supported", "ignore:unknown kwargs")
def test_weights_that_ols_ignores_are_ignored():
    data = frame()
    stock = smf.ols("y ~ x", data, weights=data["w"]).fit()
    close(jackreg.jackknife(stock).bse, jackreg.ols("y ~ x", data).fit().bse)


def test_formulas_see_the_callers_names():
    def halve(values):
        return values / 2

    res = jackreg.ols("y ~ halve(x)", frame()).fit()
    close(res.params, jackreg.OLS.from_formula("y ~ halve(x)", frame()).fit().params)
    close(res.params.iloc[1], 2 * jackreg.ols("y ~ x", frame()).fit().params["x"])


def test_stock_influence_still_works():
    ours, theirs = (m("y ~ x", frame()).fit().get_influence() for m in (jackreg.ols, smf.ols))
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame())
