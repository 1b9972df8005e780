"""Textbook models on tidy and real data draw no refusal, and no warning but those listed here."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from general_cases import TIGHT
from oracles import reference
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

import jackreg

families, structures, BOTH = sm.families, sm.cov_struct, ["id", "t"]
LOG = families.links.Log()


@cache
def tidy(seed):
    """A panel of 30 units in 8 periods, with a staggered treatment and many kinds of response."""
    rng, n = np.random.default_rng(seed), 240
    d = pd.DataFrame({"id": np.repeat(range(30), 8), "t": np.tile(range(8), 30)})
    start, effect = rng.choice([3, 5, 6, 99], 30)[d["id"]], rng.normal(size=30)[d["id"]]
    d = d.assign(x=rng.normal(size=n), z=rng.normal(size=n), w=rng.uniform(0.5, 2, n))
    d = d.assign(treat=start < 99, post=d["t"] >= 4, on=1 * (d["t"] >= start), year=2010 + d["t"])
    d = d.assign(rel=(d["t"] - start).clip(-3, 2), size=rng.lognormal(size=30)[d["id"]])
    d = d.assign(arm=rng.choice(["a", "b", "c"], n), state=d["id"] // 3)
    eta = 0.5 * d["x"] + 0.5 * effect + 0.3 * d["on"]
    d["y"], d["dose"] = eta + rng.normal(size=n), 2 * d["z"] + rng.normal(size=n)
    d["hit"] = 1 * (rng.random(n) < special.expit(eta))
    d["count"] = rng.poisson(np.exp(1.5 + eta / 2) * rng.gamma(3, 1 / 3, n))
    d["zeros"], d["cost"] = d["count"] * (rng.random(n) < 0.7), rng.gamma(3, np.exp(eta / 2))
    d["yes"] = rng.binomial(12, special.expit(eta))
    d["level"] = np.digitize(eta + rng.logistic(size=n), [-0.7, 0.7])
    d["grade"] = pd.Categorical(d["level"], ordered=True)
    d["share"] = rng.beta(6 * special.expit(eta), 6 * special.expit(-eta))
    return d.assign(
        no=12 - d["yes"], time=rng.exponential(np.exp(-eta)), died=1 * (rng.random(n) < 0.7)
    )


def ours(formula, build=jackreg.ols, **options):
    return lambda d: build(formula, d, **options).fit(cov_type="jk-weighted")


def theirs(build, formula, fit=None, **options):
    return lambda d: build(formula, data=d, **options).fit(**(fit or {}))


def glm(formula, family, **options):
    return theirs(smf.glm, formula, family=family, **options)


def gee(formula, groups, family, structure=structures.Exchangeable):
    return lambda d: smf.gee(formula, groups, d, family=family, cov_struct=structure()).fit()


def mixed(formula, groups, **options):
    return theirs(
        smf.mixedlm, formula, {"method": "powell", "ftol": 1e-12}, groups=groups, **options
    )


QUIET, ROWS, BY_ID = {"disp": 0}, [None], ["id"]
#: Each model, and the units by which it is jackknifed.
TIDY = {
    "regression": (ours("y ~ x * arm + np.log(size)"), [None, "id", BOTH]),
    "years": (ours("y ~ year + I(year**2)"), [None, "id"]),
    "seasons": (ours("y ~ np.sin(np.pi * t / 2) + np.cos(np.pi * t / 2)"), [None, "id"]),
    "splines": (ours("y ~ bs(x, df=5) + C(arm, Poly)"), [None, "id"]),
    "weighted": (ours("y ~ x + C(arm, Sum)", jackreg.wls, weights="w"), [None, "id"]),
    "dummies": (ours("y ~ on + C(id) + C(t)"), [None, "id", "state", BOTH]),
    "two-way effects": (ours("y ~ on + x", absorb=BOTH), [None, "id", "state", BOTH]),
    "interaction": (ours("y ~ treat * post", absorb=BOTH), [None, "id"]),
    "event study": (ours("y ~ C(rel, Treatment(-1))", absorb=BOTH), [None, "id"]),
    "weighted event study": (ours("y ~ C(rel)", jackreg.wls, weights="w", absorb=BOTH), BY_ID),
    "exposure by year": (ours("y ~ C(t):size + x", absorb=BOTH), [None, "id"]),
    "treatment by year": (ours("y ~ C(t) * treat", absorb=BOTH), BY_ID),
    "trends": (ours("y ~ on + C(id):t", absorb=BOTH), [None, "id"]),
    "instruments": (
        ours("y ~ dose + x", jackreg.iv, endogenous="dose", instruments="z", absorb=BOTH),
        [None, "id"],
    ),
    "logit": (theirs(smf.logit, "hit ~ x + arm", QUIET), [None, "id", BOTH]),
    "probit": (theirs(smf.probit, "hit ~ x * on", QUIET), [None, "id"]),
    "proportions": (glm("yes + no ~ x + C(t)", families.Binomial()), [None, "id"]),
    "poisson effects": (glm("count ~ on + C(id) + C(t)", families.Poisson()), [None, "id"]),
    "gamma": (glm("cost ~ x + arm", families.Gamma(LOG)), [None, "id"]),
    "robust": (theirs(smf.rlm, "y ~ x + arm"), BY_ID),
    "median": (theirs(smf.quantreg, "y ~ x"), ROWS),
    "negative binomial": (theirs(smf.negativebinomial, "count ~ x + arm", QUIET), BY_ID),
    "its effects": (theirs(smf.negativebinomial, "count ~ x + C(state)", TIGHT), ["state"]),
    "inflated": (theirs(sm.ZeroInflatedPoisson.from_formula, "zeros ~ x", TIGHT), BY_ID),
    "hurdle": (theirs(sm.HurdleCountModel.from_formula, "zeros ~ x", TIGHT), BY_ID),
    "multinomial": (theirs(smf.mnlogit, "level ~ x + on", QUIET), BY_ID),
    "ordered": (theirs(OrderedModel.from_formula, "grade ~ x + arm", TIGHT), BY_ID),
    "beta": (theirs(BetaModel.from_formula, "share ~ x", QUIET), BY_ID),
    "cox": (theirs(smf.phreg, "time ~ x + arm", status="died", strata="t"), [None, "id"]),
    "gee": (gee("hit ~ x + treat", "id", families.Binomial()), ROWS),
    "mixed": (mixed("y ~ x + on", "id"), ROWS),
}


def shipped(name):
    return lambda: getattr(sm.datasets, name).load_pandas().data


def causal(name):
    return lambda: getattr(pytest.importorskip("causaldata"), name).load_pandas().data


def outside(name):
    return lambda: pd.read_csv(reference(f"{name}.csv"))


def castle():
    d = causal("castle")()
    start = d["year"].where(d["post"] > 0).groupby(d["sid"]).transform("min")
    return d.assign(rel=(d["year"] - start).clip(-4, 3).fillna(-1))


STACKLOSS, VILLAGES = "STACKLOSS ~ AIRFLOW + WATERTEMP", "takeup_survey ~ pre_takeup_rate + age"
#: Each data set, a model, and its units.
REAL = {
    "miller": (jackreg.datasets.miller, ours("y ~ x"), ROWS),
    "enlarger": (jackreg.datasets.enlarger, ours("y ~ x"), ROWS),
    "grunfeld": (shipped("grunfeld"), ours("invest ~ value + C(firm)"), [None, "firm"]),
    "grunfeld, mixed": (shipped("grunfeld"), mixed("invest ~ value + capital", "firm"), ROWS),
    "spector": (shipped("spector"), theirs(smf.logit, "GRADE ~ GPA + TUCE + PSI", QUIET), ROWS),
    "stackloss": (shipped("stackloss"), theirs(smf.rlm, STACKLOSS), ROWS),
    "engel": (shipped("engel"), theirs(smf.quantreg, "foodexp ~ income"), ROWS),
    "anes96": (shipped("anes96"), theirs(smf.mnlogit, "PID ~ age + educ", QUIET), [30]),
    "anes96, counts": (
        shipped("anes96"),
        theirs(smf.negativebinomial, "TVnews ~ age", QUIET),
        [30],
    ),
    "castle": (castle, ours("l_homicide ~ C(rel, Treatment(-1))", absorb=["sid", "year"]), ["sid"]),
    "castle, dummies": (
        castle,
        glm("homicide ~ post + C(sid) + C(year)", families.Poisson()),
        ["sid"],
    ),
    "social_insure": (
        causal("social_insure"),
        ours(
            VILLAGES,
            jackreg.iv,
            endogenous="pre_takeup_rate",
            instruments="default",
            absorb="village",
        ),
        ["address"],
    ),
    "petersen": (outside("petersen"), ours("y ~ x"), [None, "firm", ["firm", "year"]]),
    "nlswork": (outside("nlswork"), ours("ln_wage ~ msp + union + C(race) + age"), ["ind_code"]),
    "public_schools": (
        outside("public_schools"),
        ours("Expenditure ~ Income + I(Income**2)"),
        ROWS,
    ),
    "card_krueger": (
        outside("card_krueger"),
        ours("fte ~ state * time", absorb="store"),
        ["store"],
    ),
    "cigarettes": (
        outside("cigarettes"),
        ours("lpacks ~ lprice + linc", jackreg.iv, endogenous="lprice", instruments="tdiff + rtax"),
        [None, "state"],
    ),
    "organ": (outside("organ"), ours("Rate ~ ca * post", absorb=["State", "Quarter"]), ["State"]),
    "bacteria": (
        outside("bacteria"),
        gee("y ~ drug + drugp + week", "ID", families.Binomial()),
        ROWS,
    ),
    "bacteria, effects": (
        outside("bacteria"),
        glm("y ~ week + C(ID)", families.Binomial()),
        ["ID"],
    ),
    "epil": (
        outside("epil"),
        gee("y ~ lbase * trt + lage + V4", "subject", families.Poisson()),
        ROWS,
    ),
    "epil, effects": (outside("epil"), glm("y ~ V4 + C(subject)", families.Poisson()), ["subject"]),
    "pbc": (
        lambda: outside("pbc")().eval("died = 1 * (event == 2)"),
        theirs(smf.phreg, "time ~ age + edema", status="died"),
        ROWS,
    ),
}
#: The warnings that are true, each with a phrase of it and its reason.
LISTED = {
    "social_insure": ("instruments are weak", "the first-stage F is below 10 by addresses"),
    "organ": ("group California loses rank", "one state is treated"),
    "bacteria, effects": ("shows separation", "many children test positive at every visit"),
    "epil, effects": ("shows separation", "one patient has no seizures"),
}


def check(name, fit, all_units):
    has_design = type(fit.model).__name__ in ("GLM", "Logit", "Probit") or hasattr(fit, "bias")
    for groups in all_units:
        is_one_way = not isinstance(groups, list)
        for cov_type in ["jk-balanced", "jk-adjusted"][: 1 + (has_design and is_one_way)]:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("ignore")
                warnings.simplefilter("always", jackreg.JackknifeWarning)
                res = jackreg.jackknife(fit, cov_type, groups=groups)
                assert "jackknife" in str(res.summary())
            messages = [str(each.message) for each in caught]
            if name in LISTED:
                assert len(messages) == 1
                assert LISTED[name][0] in messages[0]
            else:
                assert messages == []
                assert np.any(np.asarray(res.bse) > 0)


def fitted(fit, data):
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", jackreg.JackknifeWarning)
        return fit(data)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", TIDY)
def test_tidy_data(name, seed):
    fit, units = TIDY[name]
    check(name, fitted(fit, tidy(seed)), units)


@pytest.mark.parametrize("name", REAL)
def test_real_data(name):
    load, fit, units = REAL[name]
    check(name, fitted(fit, load()), units)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_the_other_estimators(seed):
    d = tidy(seed)
    results = [
        jackreg.rank_regression("y ~ x + arm", d).fit(groups="id"),
        jackreg.jewls("y ~ t", d).fit(),
        jackreg.NLS(lambda x, a, b: a * np.exp(b * x), d["x"], d["cost"], [1, 0]).fit(
            groups=d["id"]
        ),
        jackreg.hodges_lehmann(d["y"]),
        jackreg.jackknife_statistic(d, lambda d: d["hit"].mean() / d["died"].mean()),
        jackreg.jackknife_statistic(d, lambda d: d["x"].corr(d["y"]), groups="id"),
        jackreg.ols("y ~ x", d).fit().fit_robust(),
    ]
    for res in results:
        assert np.all(res.bse > 0)
        assert "=====" in str(res.summary())
