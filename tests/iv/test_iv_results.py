"""The results of two-stage least squares as statsmodels results."""

import copy
import io
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula
from oracles import close, jackknife_cov
from scipy import stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.sandbox.regression.gmm import IV2SLS
from test_saved import LoaderOnly
from two_stage import Literal, instrumented, model_of

import jackreg
from jackreg import JackknifeError

DATA, ABSORB = instrumented(groups=12)
ROLES = ["d"], ["x"], ["z1", "z2"]
X, Z = sm.add_constant(DATA[["d", "x"]]), sm.add_constant(DATA[["z1", "x", "z2"]])


@pytest.fixture(params=[None, ABSORB], ids=["plain", "absorbed"])
def absorb(request):
    return request.param


@pytest.fixture
def res(absorb):
    return model_of(DATA, *ROLES, absorb, "w").fit("jk-adjusted", groups="g")


def test_the_measures_of_fit_are_those_of_statsmodels_iv():
    res, stock = model_of(DATA, *ROLES).fit(), IV2SLS(DATA["y"], X, Z).fit()
    names = "params resid fittedvalues ssr scale rsquared rsquared_adj df_resid nobs resid_pearson"
    for name in [*names.split(), "normalized_cov_params"]:
        close(getattr(res, name), getattr(stock, name))
    close(res.nonlinear(lambda b: b["d"]).bse_delta, stock.bse["d"], 1e-6)


def test_residuals_and_predictions_are_structural(res, absorb):
    literal, root = Literal.of(DATA, *ROLES, absorb, "w"), np.sqrt(DATA["w"])
    close(res.resid * root, literal.resid)
    close(res.wresid, literal.resid)
    close(res.predict(DATA[["d", "x", *ABSORB]][:9]), (DATA["y"] - res.resid)[:9])
    close(res.scale, literal.resid @ literal.resid / (120 - np.linalg.matrix_rank(literal.x)))
    if absorb:
        effects = sum(res.absorbed_effects[name][DATA[name]].to_numpy() for name in absorb)
        close(DATA[["d", "x"]] @ res.params + effects, res.fittedvalues)
        alone = sm.OLS(literal.y, literal.x[:, 3:]).fit()
        close(res.rsquared_within, 1 - res.ssr / alone.ssr)


def test_tests_intervals_and_functions_follow_the_jackknife(res, absorb):
    deleted = Literal.of(DATA, *ROLES, absorb, "w").deleted(DATA["g"])[:, :2]
    b, k, a = res.params["d"], res.df_adjusted["d"], res.scale_adjusted["d"]
    close(res.conf_int().loc["d"], stats.t.interval(0.95, k, b, res.bse["d"] / a))
    close(res.t_test("d = 1").pvalue, 2 * stats.t.sf(a * abs(b - 1) / res.bse["d"], k))
    close(res.f_test("d = 0").pvalue, res.pvalues["d"], 1e-7)
    balanced, slopes = res.get_robustcov_results("jk-balanced"), res.params[["d", "x"]]
    close(balanced.fvalue, slopes @ np.linalg.solve(jackknife_cov(deleted), slopes) / 2)
    close(balanced.pseudovalues()["d"], 12 * b - 11 * deleted[:, 0])
    ratio = balanced.nonlinear(lambda b: b["d"] / b["x"])
    close(ratio.bse**2, jackknife_cov(deleted[:, 0] / deleted[:, 1]).item())
    close(res.group_table()["deleted_d"], deleted[:, 0])
    assert res.nonlinear(lambda b: b["d"] * b["x"]).bse > 0


def test_get_prediction():
    res = model_of(DATA, *ROLES).fit("jk-adjusted", groups="g")
    limits = res.get_prediction(DATA[:1].assign(d=2.0, x=1.0)).conf_int()
    close(limits, res.t_test([1, 2, 1]).conf_int())


def test_the_results_work_when_statsmodels_is_set_to_formulaic(absorb, monkeypatch):
    pytest.importorskip("formulaic")
    if not hasattr(statsmodels.formula, "options"):
        pytest.skip("This statsmodels knows patsy alone")

    def read():
        model = jackreg.iv("y ~ d + C(firm)", DATA, endogenous="d", instruments="z1", absorb=absorb)
        res = model.fit()
        errors = None if absorb else res.get_prediction(DATA[:3]).se_mean
        return res.predict(DATA[:3]), res.wald_test_terms(scalar=True).table, errors

    expected = read()
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    for value, other in zip(read(), expected, strict=True):
        close(value, other)


def test_summaries_tables_and_plots(res):
    f = f"{res.first_stage.loc['d', 'fvalue']:.2f}"
    for text in (res.summary().as_text(), res.summary().as_csv(), res.summary2().as_text()):
        assert "First stage" in text
        assert f in text
        assert "AIC" not in text
    assert max(map(len, res.summary().as_text().splitlines())) <= 78
    assert "R and w are those of the working design" in str(res.jackknife_summary())
    assert f"({res.bse['d']:.4f})" in str(summary_col([res, jackreg.ols("y ~ d", DATA).fit()]))
    pyplot = pytest.importorskip("matplotlib.pyplot")
    for each in (res, res.get_robustcov_results("jk-balanced", groups=None)):
        for figure in (each.plot_influence(), each.plot_pseudovalues(), each.plot_deletions()):
            assert figure.axes[0].lines
            pyplot.close(figure)


def test_other_packages_tables(res):
    table = pytest.importorskip("stargazer.stargazer").Stargazer([res])
    assert f"({res.bse['d']:.3f})" in table.render_latex()
    table = pytest.importorskip("maketables").ETable([res], coef_fmt="se:.5f").df
    assert table.loc[("coef", "d")].iloc[0].strip() == f"{res.bse['d']:.5f}"


def test_names_stay_text_in_the_first_stage():
    data = DATA.rename(columns={"d": "<b>_d"})
    model = jackreg.iv("y ~ Q('<b>_d')", data, endogenous='Q("<b>_d")', instruments="z1")
    res = model.fit()
    for summary in (res.summary(), res.summary2()):
        assert "<b>" not in summary.as_html()
        assert "_d" not in summary.as_latex().replace("\\_d", "")


def test_saving_copying_and_removing_the_data(res):
    for other in (LoaderOnly(io.BytesIO(pickle.dumps(res))).load(), copy.deepcopy(res)):
        for name in ("pvalues", "params_deleted", "first_stage", "resid"):
            close(getattr(other, name), getattr(res, name))
        close(other.t_test("d = x").pvalue, res.t_test("d = x").pvalue)
        close(other.predict(DATA[:3]), res.predict(DATA[:3]))
    model, before = res.model, (res.conf_int(), res.first_stage, res.predict(DATA[:3]))
    res.remove_data()
    assert res.model.excluded is None
    loaded = pickle.loads(pickle.dumps(res))
    for now, then in zip(
        (loaded.conf_int(), loaded.first_stage, loaded.predict(DATA[:3])), before, strict=True
    ):
        close(now, then)
    assert "The first-stage F is" in str(loaded.summary())
    with pytest.raises(JackknifeError, match="remove_data"):
        loaded.group_table()
    close(model.fit().params, res.params)


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("llf", lambda res: res.llf),
        ("aic", lambda res: res.aic),
        ("ess", lambda res: res.ess),
        ("HC3_se", lambda res: res.HC3_se),
        ("compare_f_test", lambda res: res.compare_f_test(res)),
        ("compare_lr_test", lambda res: res.compare_lr_test(res)),
        ("get_influence", lambda res: res.get_influence()),
        ("anova_lm's sequential table", sm.stats.anova_lm),
        ("bootstrap", lambda res: res.bootstrap()),
        ("delete_d", lambda res: res.delete_d(2)),
        ("fit_robust", lambda res: res.fit_robust()),
        ("fit_robust", lambda res: res.nonlinear(lambda b: b["d"], groups=None).fit_robust()),
        ("predict_interval", lambda res: res.predict_interval(DATA)),
        ("cov_type='HC1'", lambda res: res.get_robustcov_results("HC1")),
        ("cov_type='cluster'", lambda res: res.model.fit("cluster", groups="g")),
        ("d=2", lambda res: res.model.fit("jk-delete-d", d=2)),
        ("fit_regularized", lambda res: res.model.fit_regularized()),
        ("design_report", lambda res: res.model.design_report()),
        ("from_formula", lambda res: res.model.from_formula("y ~ d", DATA)),
    ],
)
def test_what_holds_for_least_squares_alone_is_refused_by_name(res, name, use):
    with pytest.raises(JackknifeError, match=f"{name} is not offered for two-stage"):
        use(res)


def test_options_in_either_form_and_unknown_ones(res):
    model = res.model
    close(model.fit("jk-adjusted", cov_kwds={"groups": "g"}).pvalues, res.pvalues)
    assert not model.fit(use_t=False).use_t
    assert len(model.fit(groups=15).params_deleted) == 15
    with pytest.raises(JackknifeError, match="Choose from 'jk-balanced'"):
        model.fit("jk-ajusted")


def test_jackknife_takes_our_own_fit_and_keeps_its_groups(res):
    again, expected = jackreg.jackknife(res, "jk-balanced"), res.model.fit(groups="g")
    close(again.pvalues, expected.pvalues)
    close(again.first_stage, expected.first_stage)


@pytest.mark.parametrize("convert", [lambda values: values, np.asarray], ids=["pandas", "arrays"])
def test_jackknife_takes_statsmodels_iv(convert):
    stock = IV2SLS(*map(convert, (DATA["y"], X, Z))).fit()
    errors, expected = np.array(stock.bse), model_of(DATA, *ROLES).fit("jk-adjusted", groups="g")
    res = jackreg.jackknife(stock, "jk-adjusted", groups=convert(DATA["g"]))
    for name in ("pvalues", "params_deleted", "first_stage", "resid", "rsquared", "fvalue"):
        close(getattr(res, name), getattr(expected, name))
    assert type(res.bse) is type(stock.bse)
    assert np.array_equal(res.params, stock.params)
    assert res.first_stage.index.tolist() == [stock.model.exog_names[1]]
    close(res.predict(convert(X[:4])), expected.fittedvalues[:4])
    assert "First stage" in str(pickle.loads(pickle.dumps(res)).summary())
    res.remove_data()
    close(stock.bse, errors)
    close(jackreg.cov_jackknife(stock), model_of(DATA, *ROLES).fit().cov_params())


def test_statsmodels_iv_with_regressors_that_the_instruments_code_otherwise():
    recoded = Z.assign(const=Z["x"] + 1, x=Z["x"] - 1)
    res = jackreg.jackknife(IV2SLS(DATA["y"], X, recoded).fit())
    close(res.first_stage, model_of(DATA, *ROLES).fit().first_stage)


def test_statsmodels_iv_without_an_endogenous_regressor_is_least_squares():
    res = jackreg.jackknife(IV2SLS(DATA["y"], X, X).fit())
    close(res.bse, jackreg.OLS(DATA["y"], X).fit().bse)


def test_statsmodels_iv_whose_data_have_changed_or_are_too_few_is_refused():
    z = Z.to_numpy(copy=True)
    stock = IV2SLS(DATA["y"].to_numpy(), X.to_numpy(), z).fit()
    z[:, 1] = z[::-1, 1]
    with pytest.raises(JackknifeError, match="data have changed"):
        jackreg.jackknife(stock)
    z[:, [1, 3]] = z[:, [0, 2]]
    with pytest.raises(JackknifeError, match="too few instruments"):
        jackreg.jackknife(stock)
