"""Two-way groups against literal refits, a published figure, and their own properties."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from oracles import close, jackknife_cov, lstsq, reference
from panels import with_dummies
from scipy import optimize, special, stats
from two_way_oracles import BOTH, Literal, crossed, least_squares

import jackreg
from jackreg import JackknifeError, JackknifeWarning
from jackreg.models.glm import fit as refitted_fit

LAYOUTS = ["cells", "rows", "nested"]
POISSON = sm.families.Poisson


def ols(data, formula="y ~ x + z", groups=BOTH, **options):
    return jackreg.ols(formula, data).fit(groups=groups, **options)


def design(data):
    return sm.add_constant(data[["x", "z"]].to_numpy())


def check(res, literal, rtol=1e-9):
    close(res.bse, literal.errors(), rtol)
    close(res.cov_params(), literal.cov(), 10 * rtol)
    close(res.params_deleted, np.vstack(literal.deleted[:2]), rtol)
    close(res.bias, literal.bias(), atol=1000 * rtol)
    half = stats.t.ppf(0.975, literal.df) * literal.errors()
    close(
        res.conf_int(), np.column_stack([literal.params - half, literal.params + half]), 10 * rtol
    )
    test = res.f_test(np.eye(len(literal.params))[-2:])
    close(test.fvalue, literal.wald(lambda b: b[-2:]) / 2, 10 * rtol)
    assert test.df_denom == res.df_resid_inference == literal.df


@pytest.mark.parametrize("center", ["mean", "estimate"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_least_squares(layout, center):
    data = crossed(layout)
    check(ols(data, center=center), Literal(data, least_squares, center))


@pytest.mark.parametrize("absorb", [None, ["firm", "year"], ["plant"], ["plant", "year"]])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_weights_of_zero_and_absorbed_effects(layout, absorb):
    data = crossed(layout, 1).assign(one=0)
    data.loc[(data["firm"] == "f02") | (data.index % 11 == 0), "w"] = 0
    formula = "y ~ x + z" if absorb else "y ~ 0 + x + z"
    res = jackreg.wls(formula, data, weights="w", absorb=absorb).fit(groups=BOTH)

    def fit(rows):
        x, y = with_dummies(rows, ["x", "z"], absorb or ["one"], "w")
        return lstsq(x if absorb else x[:, :2], y)[:2]

    check(res, Literal(data[data["w"] > 0], fit))


MODELS = {
    "poisson": lambda d: sm.GLM(d["count"], design(d), POISSON()).fit(tol=1e-13),
    "frequencies": lambda d: sm.GLM(
        d["count"], design(d), POISSON(), freq_weights=1 + d["plant"] % 3
    ).fit(tol=1e-13),
    "logit": lambda d: sm.Logit(d["d"], design(d)).fit(disp=0),
    "rlm": lambda d: sm.RLM(d["y"], design(d)).fit(conv="coefs", tol=1e-12, maxiter=500),
}


@pytest.mark.parametrize("layout", ["cells", "rows"])
@pytest.mark.parametrize("model", MODELS)
def test_refitted_models(model, layout):
    data, fit = crossed(layout, 2), MODELS[model]
    res = jackreg.jackknife(fit(data), groups=data[BOTH])
    check(res, Literal(data, lambda rows: fit(rows).params), 1e-6)


def curve(x, a, b):
    return a * np.exp(b * x)


@pytest.mark.parametrize("layout", ["cells", "rows"])
def test_a_curve(layout):
    data = crossed(layout, 2)

    def fit(rows):
        def resid(b):
            return curve(rows["x"], *b) - rows["count"]

        return optimize.least_squares(resid, [3, 0.2], "cs", xtol=1e-15, ftol=1e-15, gtol=1e-15).x

    res = jackreg.NLS(curve, data["x"], data["count"], [3, 0.2]).fit(groups=data[BOTH])
    literal = Literal(data, fit)
    check(res, literal, 1e-6)
    close(res.get_prediction([0.0]).se_mean, literal.errors()[:1], 1e-6)
    close(res.nonlinear(np.prod).bse, literal.errors(np.prod), 1e-6)
    assert "7 and 6" in res.summary().as_text()
    assert pickle.loads(pickle.dumps(res)).summary().as_text() == res.summary().as_text()


def test_twowayjack():
    data = pd.read_csv(reference("nlswork_twoway.csv"))
    model = jackreg.ols("hours ~ vismin + south", data, absorb=list(data.columns[3:]))
    res = model.fit(groups=["age", "ind_code"], center="estimate")
    close([res.params["vismin"], res.bse["vismin"]], [1.054671801894, 0.521627594609], 1e-11)
    assert res.df_resid_inference == 10
    cells = data.groupby(["age", "ind_code"]).ngroup()
    age, industry, both = (
        res.cov_jackknife(groups=own).loc["vismin", "vismin"] for own in ("age", "ind_code", cells)
    )
    assert age + industry - both == pytest.approx(0.247504, abs=5e-7)
    assert res.summary2().tables[1].loc["vismin", "Variance"] == "ind_code"


def test_each_of_the_three_variances_and_wald_statistics_is_chosen_somewhere():
    variances, statistics, signs = set(), set(), set()
    for seed in range(25):
        data = crossed("rows", seed, 5, 5)
        res, literal = ols(data), Literal(data, least_squares)
        walds = literal.walds(lambda b: b, 0.5)
        least = literal.wald(lambda b: b, 0.5)
        close(res.wald_test((np.eye(3), [0.5] * 3), use_f=False, scalar=True).statistic, least)
        assert res._engine.distribution.used() == literal.used()
        variances |= set(literal.used())
        statistics.add(walds.index(least))
        signs.add(np.sign(walds[2]))
    assert (len(variances), len(statistics), len(signs)) == (3, 3, 2)


def test_contrasts_predictions_and_the_overall_test():
    data = crossed(seed=3)
    res, literal = ols(data), Literal(data, least_squares)
    rows = design(data)[:12]
    errors = literal.errors(lambda b: rows @ b)
    assert not np.allclose(errors**2, np.diag(rows @ res.cov_params() @ rows.T), rtol=1e-3)
    close(res.t_test(rows).sd, errors)
    close(res.t_test(rows).pvalue, 2 * stats.t.sf(np.abs(rows @ literal.params) / errors, 5))
    close(res.cov_params(rows), literal.cov(lambda b: rows @ b))
    close(res.cov_params(rows[0]), errors[0] ** 2)
    predicted = res.get_prediction(data[:12])
    close(predicted.se_mean, errors)
    close(np.diff(predicted.conf_int())[:, 0], 2 * stats.t.ppf(0.975, 5) * errors)
    close(res.fvalue, literal.wald(lambda b: b[1:]) / 2)
    close(res.f_pvalue, stats.f.sf(res.fvalue, 2, 5))
    close(res.f_test("x = 0, z = 0, x + z = 0").fvalue, res.fvalue)
    assert res.f_test((np.eye(3), res.params.to_numpy())).pvalue == 1


@pytest.mark.parametrize(
    "model", [smf.logit, lambda *a: smf.glm(*a, family=sm.families.Binomial())]
)
def test_predictions_and_marginal_effects_of_a_logit(model):
    data = crossed(seed=4)
    res = jackreg.jackknife(model("d ~ x + z", data).fit(disp=0), groups=BOTH)
    literal, x = Literal(data, lambda rows: MODELS["logit"](rows).params), design(data)
    mean = special.expit(x @ literal.params)
    slope = mean * (1 - mean)
    linear = literal.errors(lambda b: x @ b)
    predicted = res.get_prediction(which="mean")
    close(predicted.se, slope * linear, 1e-6)
    upper = special.expit(x @ literal.params + stats.t.ppf(0.975, 5) * linear)
    close(predicted.conf_int()[:, 1], upper, 1e-6)
    close(res.get_prediction().conf_int()[:, 1], upper, 1e-6)
    close(res.get_prediction(which="linear").se, linear, 1e-6)
    average = res.get_prediction(which="mean", average=True)
    close(np.ravel(average.se), literal.errors(lambda b: slope @ x @ b / len(x)), 1e-6)

    def jacobian(rows):
        p = special.expit(rows @ literal.params)
        bend = (p * (1 - p) * (1 - 2 * p)) @ rows / len(rows)
        return (np.mean(p * (1 - p)) * np.eye(3) + np.outer(literal.params, bend))[1:]

    margins = res.get_margeff()
    close(margins.margeff_se, literal.errors(lambda b: jacobian(x) @ b), 1e-5)
    close(margins.margeff_cov, literal.cov(lambda b: jacobian(x) @ b), 1e-5)
    close(margins.summary_frame()["Std. Err."], margins.margeff_se)
    margins.get_margeff(at="mean")
    close(margins.margeff_se, literal.errors(lambda b: jacobian(x.mean(axis=0)[None]) @ b), 1e-5)
    assert res.get_margeff(at="all").margeff.shape == (len(x), 2)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_function_has_its_own_three_jackknives(layout):
    data = crossed(layout, 5)

    def func(b):
        return np.array([b[1] / b[2], np.exp(b[0])])

    res = jackreg.OLS(data["y"].to_numpy(), design(data)).fit(center="estimate")
    found = res.nonlinear(func, groups=data[BOTH].to_numpy())
    literal = Literal(data, least_squares, "estimate")
    close(found.bse, literal.errors(func))
    close(found.cov_params(), literal.cov(func))
    close(found.bias, literal.bias(func))
    close(found.df, [literal.df] * 2)
    close(found.f_test(np.eye(2)).fvalue, literal.wald(func) / 2)
    close(found.params_deleted.loc["second"], [func(b) for b in literal.deleted[1]])
    close(
        found.pseudovalues().loc["second"],
        6 * found.params - 5 * found.params_deleted.loc["second"],
    )


def test_identical_groupings_give_the_one_way_jackknife():
    data = crossed().assign(again=lambda d: d["firm"].str[::-1])
    res, one = ols(data, groups=["firm", "again"]), ols(data, groups="firm")
    close(res.cov_params(), one.cov_params())
    close(res.pvalues, one.pvalues)
    close(res.f_pvalue, one.f_pvalue)
    close(ols(data, groups=["firm", "firm"]).bse, one.bse)
    assert "groupings are the same" in res.cov_kwds["description"]


def test_a_nested_grouping_is_named_and_never_gives_a_three_term_variance():
    for groups in (BOTH, BOTH[::-1]):
        res = ols(crossed("nested"), groups=groups)
        assert "firm groups are nested in the year groups" in res.cov_kwds["description"]
        assert set(res._engine.distribution.used()) <= set(BOTH)


@pytest.mark.parametrize("refitted", [False, True])
@pytest.mark.parametrize("lost_with", ["firm", "year", "cell"])
def test_lost_rank(lost_with, refitted):
    data = crossed()
    firm, year = data["firm"] == "f01", data["year"] == 2002
    data["own"] = 1.0 * {"firm": firm, "year": year, "cell": firm & year}[lost_with]
    formula = "y ~ x + z + own"

    def fit(**options):
        stock = (smf.glm if refitted else smf.ols)(formula, data).fit()
        return jackreg.jackknife(stock, groups=BOTH, **options)

    with pytest.warns(JackknifeWarning, match="standard error of own is NaN") as caught:
        res = fit()
    said = " ".join(str(each.message) for each in caught)
    assert len(caught) == 1 + (lost_with == "cell")
    assert ("firm group f01" in said) == (lost_with != "year")
    assert ("year group 2002" in said) == (lost_with != "firm")
    assert "jk-adjusted" not in said
    literal = Literal(data, lambda d: lstsq(np.c_[design(d), d["own"]], d["y"]))
    close(res.bse, [*literal.errors()[:3], np.nan], 1e-7)
    close(res.f_test("x = 0, z = 0").fvalue, literal.wald(lambda b: b[1:3]) / 2, 1e-7)
    close(res.nonlinear(lambda b: b["x"] * b["z"]).bse, literal.errors(lambda b: b[1] * b[2]), 1e-7)
    assert res.bias.isna().tolist() == [False, False, False, True]
    with pytest.warns(JackknifeWarning, match="no jackknife standard error"):
        assert np.isnan(res.f_test("x = 0, own = 0").fvalue)
    with pytest.raises(JackknifeError, match="group (f01|2002) loses rank"):
        fit(singular="raise")

    kept = [own[np.abs(own[:, 3]) > 1e-9] for own in literal.deleted]
    first, second, cells = (np.diag(jackknife_cov(own)) for own in kept)
    dropped = fit(singular="drop")
    close(dropped.bse**2, np.max([first, second, first + second - cells], axis=0), 1e-7)
    assert dropped.df_resid_inference == min(len(kept[0]), len(kept[1])) - 1
    assert len(dropped.params_deleted) == len(kept[0]) + len(kept[1])
    assert ("singular: cell ('f01', 2002)" in dropped.cov_kwds["description"]) == (
        lost_with == "cell"
    )


def test_one_term_of_zero_is_harmless_and_an_exact_fit_is_reported_once():
    data = crossed()
    data["y"] -= data.groupby("year")["y"].transform("mean")
    res = ols(data, "y ~ 1")
    close(res.bse, Literal(data, lambda rows: rows["y"].mean()).errors())
    close(res.f_test("Intercept = 1").fvalue, res.t_test("Intercept = 1").tvalue.item() ** 2)
    with pytest.warns(JackknifeWarning, match="degenerate") as caught:
        exact = ols(data.assign(y=1 + 2 * data["x"]), "y ~ x")
    assert len(caught) == 1
    assert exact.pvalues.isna().all()
    assert np.isnan(exact.fvalue)


def test_aliased_columns_are_reported_once():
    data = crossed().assign(twice=lambda d: 2 * d["z"])
    with pytest.warns(JackknifeWarning, match="rank-deficient") as caught:
        res = ols(data, "y ~ x + z + twice")
    assert len(caught) == 1
    close(res.bse, [*ols(data).bse[:2], np.nan, np.nan])


def test_a_joint_test_needs_enough_groups_in_both_groupings():
    res = ols(crossed(years=3))
    with pytest.warns(JackknifeWarning, match="too few units"):
        assert np.isnan(res.f_test(np.eye(3)).fvalue)


@pytest.mark.parametrize(("layout", "cells"), [("cells", [39]), ("rows", [None]), ("nested", [])])
def test_each_term_is_refitted_once(monkeypatch, layout, cells):
    counts, delete_units = [], refitted_fit.delete_units

    def counting(problem, estimable, codes, *args, **options):
        counts.append(None if codes is None else codes.max() + 1)
        return delete_units(problem, estimable, codes, *args, **options)

    monkeypatch.setattr(refitted_fit, "delete_units", counting)
    data = crossed(layout)
    res = jackreg.jackknife(smf.poisson("count ~ x", data).fit(disp=0), groups=BOTH)
    res.summary(), res.params_deleted, res.pseudovalues("weighted"), res.group_table(), res.bias
    res.nonlinear(np.exp), res.cov_jackknife(center="estimate")
    res.get_robustcov_results("jk-balanced", center="estimate").summary()
    assert counts == [data["firm"].nunique(), 6, *cells]
    res.nonlinear(np.exp, groups=["plant", "year"])
    assert len(counts) == 2 + len(cells) + 3


@given(
    st.sampled_from(LAYOUTS),
    st.integers(0, 10**6),
    st.integers(-8, 8),
    st.floats(-100, 100),
)
def test_properties(layout, seed, power, shift):
    """The order of rows and groupings, and the regressors' units, do not matter."""
    data = crossed(layout, seed)
    y, x = data["y"].to_numpy(), design(data)
    firm, year = data["firm"].to_numpy(), data["year"].to_numpy()
    res = jackreg.OLS(y, x).fit(groups=[firm, year])
    moved = (x + np.array([0, shift, 0])) * [1, 10.0**power, 1]
    other = jackreg.OLS(y[::-1], moved[::-1]).fit(groups=[year[::-1], firm[::-1]])
    close(other.bse[1:] * [10.0**power, 1], res.bse[1:], 1e-7)
    close(other.fvalue, res.fvalue, 1e-6)

    one_way = [res.get_robustcov_results("jk-balanced", groups=own) for own in (firm, year)]
    contrast = np.random.default_rng(seed).normal(size=3)
    test = res.t_test(contrast)
    errors = [own.t_test(contrast).sd.item() for own in one_way]
    assert max(errors) * (1 - 1e-9) <= test.sd.item() <= np.hypot(*errors) * (1 + 1e-9)
    assert res.fvalue <= min(own.fvalue for own in one_way) * (1 + 1e-9)
    close(res.f_test(contrast).pvalue, test.pvalue, 1e-7)
    close(res.nonlinear(lambda b: contrast @ b).bse, test.sd.item(), 1e-7)
    close(np.diag(res.cov_params()), res.bse**2)
