"""Fits that have an answer get it, against literal refits, with a note and no false warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from general_cases import TIGHT, quiet
from oracles import close, jackknife_cov
from panels import SMALL_PANEL as D

import jackreg
from jackreg import JackknifeError, JackknifeWarning

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")

POISSON, BOTH = sm.families.Poisson(), ["id", "t"]
ADJUSTED = {"cov_type": "jk-adjusted", "groups": "id"}


def text_of(summary):
    return " ".join(str(summary).split())


def stubs(res, **options):
    return [row[0] for row in res.summary(**options).tables[1].data[1:]]


def deleted(fit, data, name, units="id"):
    """The coefficient of statsmodels' own fit without each unit."""
    fits = (quiet(fit, data[data[units] != unit]) for unit in np.unique(data[units]))
    return np.array([pd.Series(np.asarray(f.params), f.model.exog_names)[name] for f in fits])


# Separation in a term that does not matter.

SITES = D.assign(site=D["t"] % 4, time=np.exp(D["y"])).eval("c = c * (site != 2)")
SITES = SITES.assign(event=1 * (SITES["c"] > 2), spread=SITES["c"] * (1 + D.index % 3))
SEPARATED = {
    "GLM": lambda d, f: smf.glm(f"c ~ {f}", d, family=POISSON).fit(tol=1e-12),
    "Poisson": lambda d, f: smf.poisson(f"c ~ {f}", d).fit(disp=0),
    "Logit": lambda d, f: smf.logit(f"event ~ {f}", d).fit(**TIGHT),
    "Probit": lambda d, f: smf.probit(f"event ~ {f}", d).fit(**TIGHT),
    "NegativeBinomial": lambda d, f: smf.negativebinomial(f"spread ~ {f}", d).fit(**TIGHT),
    "PHReg": lambda d, f: smf.phreg(f"time ~ {f}", d, status="event").fit(),
    "GEE": lambda d, f: smf.gee(f"c ~ {f}", "id", d, family=POISSON).fit(),
}


@pytest.mark.parametrize("name", SEPARATED)
@pytest.mark.parametrize("terms", ["x + C(site)", "x + C(site, Treatment(2))"])
def test_a_site_without_events_leaves_the_other_coefficients(name, terms):
    fit = quiet(lambda d: SEPARATED[name](d, terms), SITES)
    with pytest.warns(JackknifeWarning, match="predicts rows 2, 6, 12.* perfectly") as caught:
        res = jackreg.jackknife(fit, groups="id")
    assert len(caught) == 1
    assert ("another reference" in str(caught[0].message)) == ("Treatment" in terms)
    others = SITES[SITES["site"] != 2]
    expected = deleted(lambda d: SEPARATED[name](d, "x + C(site)"), others, "x")
    close(res.params_deleted["x"], expected, 1e-5)
    close(res.bse["x"], np.sqrt(jackknife_cov(expected[:, None])[0, 0]), 1e-4)
    close(res.params, fit.params)
    if "Treatment" not in terms:
        assert list(res.bse.index[res.bse.isna()]) == ["C(site)[T.2]"]
    assert "is infinite" in text_of(quiet(lambda _: res.summary(), None))


@pytest.mark.parametrize("options", [ADJUSTED, {"cov_type": "jk-adjusted"}])
def test_the_adjusted_interval_is_that_of_the_other_rows(options):
    with pytest.warns(JackknifeWarning, match="separation"):
        res = jackreg.jackknife(SEPARATED["GLM"](SITES, "x + C(site)"), **options)
    others = SITES[SITES["site"] != 2]
    expected = jackreg.jackknife(SEPARATED["GLM"](others, "x + C(site)"), **options)
    close(res.conf_int().loc[expected.params.index], expected.conf_int(), 1e-6)
    close(res.get_prediction(others).conf_int(), expected.get_prediction(others).conf_int(), 1e-6)
    assert np.isnan(res.get_margeff().margeff_se).tolist() == [False, True, False, False]
    assert len(res.influence_table()) == len(SITES)


def test_many_rows_with_a_unit_whose_counts_are_all_zero():
    data = pd.concat([D] * 10, ignore_index=True).eval("c = c * (id != 5)")
    with pytest.warns(JackknifeWarning, match=r"C\(id\)\[T.5\] is infinite"):
        res = jackreg.jackknife(SEPARATED["GLM"](data, "x + C(id)"))
    expected = jackreg.jackknife(SEPARATED["GLM"](data[data["id"] != 5], "x + C(id)"))
    close(res.params_deleted["x"][data["id"] != 5], expected.params_deleted["x"], 1e-8)


def test_separation_of_every_slope_is_still_refused():
    fit = quiet(
        lambda d: smf.glm("c ~ site", d, family=POISSON).fit(), SITES.eval("site = site == 2")
    )
    with pytest.raises(JackknifeError, match="separation.*infinite"):
        jackreg.jackknife(fit)


# Tolerances.


@pytest.mark.parametrize(("rows", "mean"), [(1000, 3e4), (20_000, 5e3), (300, 1e7)])
def test_a_negative_binomial_of_large_counts(rows, mean):
    y = np.random.default_rng(1).negative_binomial(2, 2 / (2 + mean), rows)
    arm, groups = np.arange(rows) % 2, np.arange(rows) // (rows // 50)
    fit = quiet(lambda _: sm.NegativeBinomial(y, sm.add_constant(arm)).fit(disp=0), None)
    res = jackreg.jackknife(fit, groups=groups)
    # With one binary regressor, the slope is the logarithm of the ratio of the means.
    means = [[y[(groups != g) & (arm == a)].mean() for a in (0, 1)] for g in range(50)]
    close(res.params_deleted[:, 1], np.diff(np.log(means))[:, 0], 1e-4)


def test_flows_within_a_small_part_of_their_real_standard_error():
    flows = D.assign(flow=np.exp(16 + 2 * D["x"] + D["y"]))
    model = smf.glm("flow ~ x", flows, family=POISSON)
    fit = model.fit()
    expected = jackreg.jackknife(fit).bse
    fit._results.params = fit._results.params + 1e-4 * expected.to_numpy()
    close(jackreg.jackknife(fit).bse, expected, 1e-6)
    fit._results.params = fit._results.params + 0.1 * expected.to_numpy()
    with pytest.raises(JackknifeError, match="does not reproduce"):
        jackreg.jackknife(fit)


@pytest.mark.parametrize("family", ["Poisson", "Binomial", "Gaussian", "Gamma"])
def test_a_replaced_variance_is_followed(family):
    def fit(data):
        own = getattr(sm.families, family)(
            None if family == "Binomial" else sm.families.links.Log()
        )
        own.variance = sm.families.varfuncs.Power(1.5)
        return smf.glm("share ~ x", data, family=own).fit(tol=1e-13, tol_criterion="params")

    data = D.assign(share=(D["c"] + 0.5) / 40)
    res = jackreg.jackknife(fit(data), **ADJUSTED)
    close(res.params_deleted["x"], deleted(fit, data, "x"), 1e-7)


def test_a_working_correlation_at_the_edge_of_its_range():
    g = np.repeat(range(14), [30, 9, 6, 6, 14, 44, 19, 26, 37, 10, 116, 10, 24, 124])
    x, held = np.c_[np.ones(len(g)), g < 3], 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        y = 1.0 * (0.5 * rng.normal(size=14)[g] + rng.logistic(size=len(g)) > 0.3)
        options = {"family": sm.families.Binomial(), "cov_struct": sm.cov_struct.Exchangeable()}
        fit = quiet(lambda _, y=y, options=options: sm.GEE(y, x, g, **options).fit(), None)
        res = jackreg.jackknife(fit)
        assert np.isfinite(res.bse).all()
        held += "holds it at a valid value" in res.cov_kwds["description"]
        if held == 1 and "holds it" in res.cov_kwds["description"]:
            unit = int(
                res.cov_kwds["description"]
                .split("Without group")[1]
                .strip("s ")
                .split()[0]
                .strip(",")
            )
            structure = sm.cov_struct.Exchangeable()
            structure.dep_params = fit.cov_struct.dep_params
            options |= {"cov_struct": structure, "update_dep": False}
            kept = g != unit
            literal = sm.GEE(y[kept], x[kept], g[kept], **options).fit(ctol=1e-10)
            close(res.params_deleted[unit], literal.params, 1e-6)
    assert held


# Formulas beside absorbed effects.

DESIGN = D.assign(size=D["id"] % 7, treat=D["id"] < 8, post=D["t"] >= 5)


def test_the_first_level_is_the_reference_and_keeps_its_name():
    res = jackreg.ols("y ~ C(t):size", DESIGN, absorb=BOTH).fit(**ADJUSTED)
    by_hand = " + ".join(f"I((t == {t}) * size)" for t in range(1, 10))
    expected = jackreg.ols(f"y ~ {by_hand}", DESIGN, absorb=BOTH).fit(**ADJUSTED)
    assert list(res.params.index) == [f"C(t)[{t}]:size" for t in range(10)]
    assert res.params.iloc[0] == res.bse.iloc[0] == 0
    close(res.params[1:], expected.params)
    close(res.conf_int()[1:], expected.conf_int())
    close(res.t_test(np.eye(10)[3] - np.eye(10)[0]).pvalue, expected.pvalues.iloc[2])
    close(res.f_pvalue, expected.f_pvalue)
    close(res.wald_test_terms(scalar=True).table["pvalue"], [expected.f_pvalue])
    close(res.predict(DESIGN), expected.fittedvalues)
    close(res.params_deleted.iloc[:, 1:], expected.params_deleted)
    assert stubs(res)[-1] == "C(t)[0]:size (reference)"
    other = jackreg.ols("y ~ C(t, Treatment(4)):size", DESIGN, absorb=BOTH).fit()
    close(other.params, res.params - res.params.iloc[4])


@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ("treat * post", "treat[T.True]:post[T.True]"),
        ("treat:post", "treat[T.True]:post[True]"),
        ("I(1 * treat):post", "I(1 * treat):post[True]"),
        ("I(1 * treat) * I(1 * post)", "I(1 * treat):I(1 * post)"),
    ],
)
def test_a_difference_in_differences_however_it_is_written(terms, name):
    data = DESIGN.eval("both = 1 * (treat & post)")
    res = jackreg.ols(f"y ~ {terms}", data, absorb=BOTH).fit(**ADJUSTED)
    expected = jackreg.ols("y ~ both", data, absorb=BOTH).fit(**ADJUSTED)
    close(res.conf_int().loc[name], expected.conf_int().loc["both"])
    table = res.summary().tables[1]
    assert not {"nan", "0.0000"} & {cell.strip() for row in table.data for cell in row}
    assert len(stubs(res, coefs="all")) == len(res.params)


def test_an_absorbed_regressor_that_serves_no_interaction_still_draws_a_warning():
    with pytest.warns(JackknifeWarning, match="explain all the variation of size"):
        jackreg.ols("y ~ size + treat * post", DESIGN, absorb=BOTH).fit()


@pytest.mark.parametrize(
    ("terms", "instruments"), [("dose:post", "offer:post"), ("dose * post", "offer * post")]
)
def test_instruments_beside_absorbed_main_effects(terms, instruments):
    data = DESIGN.assign(offer=1.0 * DESIGN["treat"]).eval("dose = 9 * offer + size / 3")
    endogenous = "dose:post" if ":" in terms else "dose + dose:post"
    instruments = instruments.replace("offer * post", "offer + offer:post")
    model = jackreg.iv(
        f"y ~ {terms}", data, endogenous=endogenous, instruments=instruments, absorb=BOTH
    )
    data = data.eval("d = dose * post\nz = offer * post")
    expected = jackreg.iv("y ~ d", data, endogenous="d", instruments="z", absorb=BOTH).fit(
        **ADJUSTED
    )
    for res in (model.fit(**ADJUSTED), model.fit(**ADJUSTED)):
        close(res.conf_int().iloc[-1], expected.conf_int().iloc[0])
        close(res.first_stage["fvalue"], expected.first_stage["fvalue"])
        assert "=====" in str(res.summary())


@pytest.mark.parametrize("cov_type", ["jk-balanced", "jk-adjusted"])
@pytest.mark.parametrize(
    "fit",
    [
        lambda **own: jackreg.ols("y ~ x + C(id):t", D, absorb=BOTH).fit(**own),
        lambda **own: jackreg.ols("y ~ x + C(id):t", D, absorb="id").fit(**own),
        lambda **own: jackreg.ols("y ~ x + C(id) + C(id):t", D).fit(**own),
        lambda **own: jackreg.iv("y ~ x + C(id)", D, endogenous="x", instruments="q").fit(**own),
        lambda **own: jackreg.jackknife(smf.glm("c ~ x + C(id)", D, family=POISSON).fit(), **own),
    ],
)
def test_the_groups_own_effects_get_a_note_and_are_folded(fit, cov_type):
    res = fit(cov_type=cov_type, groups="id")
    assert res.bse["x"] > 0
    assert "have effects of their own" in text_of(res.summary())
    assert stubs(res)[0] == "x"
    assert len(stubs(res)) <= 4
    assert len(stubs(res, coefs="all")) == len(res.params)


def test_one_treated_group_is_not_taken_for_such_an_effect():
    data = D.assign(rel=D["t"] * (D["id"] == 3))
    with pytest.warns(JackknifeWarning, match=r"group 3 loses rank.*9 dummies of C\(rel\) is NaN"):
        jackreg.ols("y ~ x + C(rel) + C(id)", data).fit(groups="id")


@pytest.mark.parametrize("seed", range(6))
def test_a_staggered_event_study_has_no_extreme_rows(seed):
    rng = np.random.default_rng(seed)
    start = np.r_[rng.choice([3, 5, 7], 14), [99] * 6][D["id"]]
    data = D.assign(rel=(D["t"] - start).clip(-3, 3))
    res = jackreg.ols("y ~ C(rel)", data, absorb=BOTH).fit(**ADJUSTED)
    assert res._engine.fit.solution.elimination is None
    by_hand = smf.ols("y ~ C(rel) + C(id) + C(t)", data).fit()
    close(res.params, by_hand.params[res.params.index])


def test_rounded_zeros_make_no_row_extreme():
    terms = "np.sin(np.pi * t / 2) + np.cos(np.pi * t / 2) + C(id % 5, Poly)"
    with warnings.catch_warnings(action="error"):
        assert jackreg.ols(f"y ~ {terms}", D).fit().bse.notna().all()
