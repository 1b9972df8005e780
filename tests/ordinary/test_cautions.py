"""What is silently wrong elsewhere draws a warning here, and the warning gives the right advice."""

import os
import signal
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from general_cases import TIGHT, quiet
from oracles import close
from panels import SMALL_PANEL as D

import jackreg
from jackreg import JackknifeError, JackknifeWarning, threads
from jackreg.compat.versions import uses_patsy
from jackreg.inputs.formula import factors

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")

NEEDS_PATSY = pytest.mark.skipif(not uses_patsy(), reason="formulaic evaluates its own terms")
BINOMIAL, POISSON = sm.families.Binomial(), sm.families.Poisson()


def text_of(summary):
    return " ".join(str(summary).split())


def on_dask(data):
    return pytest.importorskip("dask.dataframe").from_pandas(data, 2)


INSTRUMENTED = {"endogenous": "x", "instruments": "q"}
#: Every way to fit a formula. Each takes the terms beside x.
ROUTES = {
    "ols": lambda terms, d: jackreg.ols(f"y ~ x + {terms}", d).fit(),
    "wls": lambda terms, d: jackreg.wls(f"y ~ x + {terms}", d, weights="w").fit(groups="id"),
    "absorb": lambda terms, d: jackreg.ols(f"y ~ x + {terms}", d, absorb="id").fit(),
    "iv": lambda terms, d: jackreg.iv(f"y ~ x + {terms}", d, **INSTRUMENTED).fit(),
    "ranks": lambda terms, d: jackreg.rank_regression(f"y ~ x + {terms}", d).fit(groups=5),
    "dask": lambda terms, d: jackreg.ols(f"y ~ x + {terms}", on_dask(d)).fit(),
    "stock": lambda terms, d: jackreg.jackknife(smf.ols(f"y ~ x + {terms}", d).fit()),
    "glm": lambda terms, d: jackreg.jackknife(smf.glm(f"c ~ x + {terms}", d, family=POISSON).fit()),
    "gee": lambda terms, d: jackreg.jackknife(smf.gee(f"y ~ x + {terms}", "id", d).fit()),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("missing", ["", " ", ".", "NA"])
def test_a_missing_value_as_text(route, missing):
    data = D.assign(arm=np.array([missing, "drug", "placebo"])[D.index % 3])
    with pytest.warns(JackknifeWarning, match=f"arm has the level {missing!r}.*replace"):
        assert len(ROUTES[route]("arm", data).params) >= 3


def test_na_among_other_codes_is_a_level():
    jackreg.ols("y ~ where", D.assign(where=np.array(["EU", "NA", "SA"])[D.index % 3])).fit()


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("term", ["t^2", "I(t^2)", "t**2", "t + t ** 2"])
def test_powers_that_are_none(route, term):
    with pytest.warns(JackknifeWarning, match=r"write I\(t\*\*2\)"):
        ROUTES[route](term, D)


@pytest.mark.parametrize("term", ["I(t**2)", "(t + w)**2", "np.log(1 + (t + 1)**2)", "Q('a^2')"])
def test_powers_that_are_meant(term):
    assert ROUTES["ols"](term, D.assign(**{"a^2": D["t"]})).bse.notna().all()


@NEEDS_PATSY
def test_a_caret_on_floats_says_what_it_is():
    with pytest.raises(Exception, match="bitwise XOR"), warnings.catch_warnings(action="ignore"):
        jackreg.ols("y ~ I(x^2)", D)


@NEEDS_PATSY
def test_small_integers_that_overflow_in_statsmodels():
    data = D.assign(age=(20 + D["id"]).astype("int8"))
    with pytest.warns(JackknifeWarning, match="overflowed.*age is stored as int8"):
        ROUTES["stock"]("I(age**2)", data)
    ROUTES["stock"]("age + np.log(age)", data)
    close(ROUTES["ols"]("I(age**2)", data).bse, ROUTES["ols"]("I((20.0 + id)**2)", D).bse)


def in_single(total=np.float32):
    a, b = np.random.default_rng(1).normal(size=(2, len(D))).astype(np.float32)
    return D.assign(a=a, b=b, s=a.astype(total) + b.astype(total))


@pytest.mark.parametrize("route", ["ols", "wls", "absorb", "iv", "ranks"])
def test_float32_columns_have_the_rank_of_their_precision(route):
    with pytest.warns(JackknifeWarning, match="a, b and s"):
        res = ROUTES[route]("a + b + s", in_single())
    expected = ROUTES[route]("a + b", in_single())
    assert res.bse[["a", "b", "s"]].isna().all()
    close([res.params["x"], res.bse["x"]], [expected.params["x"], expected.bse["x"]], 1e-5)


@pytest.mark.parametrize("route", ["stock", "glm", "dask"])
def test_a_fit_that_took_rounding_for_a_regressor_is_flagged(route):
    with pytest.warns(JackknifeWarning, match="a, b and s are collinear but for the rounding"):
        ROUTES[route]("a + b + s", in_single())


def test_a_float32_regressor_that_the_effects_absorb():
    rng = np.random.default_rng(2)
    level = (rng.normal(size=20)[D["id"]] + rng.normal(size=10)[D["t"]]).astype(np.float32)
    with pytest.warns(JackknifeWarning, match="explain all the variation of level"):
        res = jackreg.ols("y ~ x + level", D.assign(level=level), absorb=["id", "t"]).fit()
    close(res.bse["x"], jackreg.ols("y ~ x", D, absorb=["id", "t"]).fit().bse["x"])


def test_a_float32_instrument_that_others_make_up():
    data = in_single().eval("x = a + 2 * b + x")
    res = jackreg.iv("y ~ x", data, endogenous="x", instruments="a + b + s").fit()
    close(res.bse, jackreg.iv("y ~ x", data, endogenous="x", instruments="a + b").fit().bse, 1e-5)


def test_float32_costs_no_rank_that_the_data_have():
    data = in_single().assign(year=np.float32(2019 + D["t"] % 3), date=np.float32(2000 + D["q"]))
    data["square"] = data["year"] ** 2
    data.loc[0, ["a", "b"]] = np.float32(99999999)
    for terms in ("a + year + square", "date + I(date**2) + I(date**3)", "a + b"):
        assert ROUTES["ols"](terms, data).bse.notna().all()


def survival(**options):
    data = D.assign(time=np.exp(D["y"]), died=1 * (D["q"] > -1), pair=D.index // 2)
    options = {k: v(data) if callable(v) else v for k, v in ({"status": "died"} | options).items()}
    return smf.phreg("time ~ x", data, **options).fit()


def test_a_status_coded_as_in_r():
    with pytest.warns(JackknifeWarning, match=r"status has the value 2.*status == 2"):
        jackreg.jackknife(survival(status=lambda d: d["died"].to_numpy() + 1), groups=8)
    jackreg.jackknife(survival(status=lambda d: d["died"].to_numpy() > 0), groups=8)


def test_matched_sets_are_the_units():
    with pytest.warns(JackknifeWarning, match="matched sets.*Give the strata as groups="):
        jackreg.jackknife(survival(strata="pair"))
    jackreg.jackknife(survival(strata="pair"), groups="pair")
    jackreg.jackknife(survival(strata="t"))


@pytest.mark.parametrize("rounded", [False, True])
def test_spells_of_one_person_are_no_units(rounded):
    rng = np.random.default_rng(3)
    first, second = np.ceil(rng.exponential(9, (2, 60))) if rounded else rng.exponential(9, (2, 60))
    spells = pd.DataFrame(
        {"entry": np.r_[0 * first, first], "time": np.r_[first, first + second]}
    ).assign(x=rng.normal(size=120), died=np.repeat([0, 1], 60), person=np.tile(range(60), 2))
    fit = smf.phreg("time ~ x", spells, status="died", entry="entry").fit()
    with pytest.warns(JackknifeWarning, match="spells of one person"):
        jackreg.jackknife(fit)
    jackreg.jackknife(fit, groups="person")
    # People who come under observation at different ages are units.
    ages = 60 + rng.uniform(0, 20, 120)
    ages = np.round(ages) if rounded else ages
    spells = spells.assign(entry=ages, time=ages + np.r_[first, second])
    jackreg.jackknife(smf.phreg("time ~ x", spells, status="died", entry="entry").fit())


def test_a_table_of_counts_is_not_its_patients():
    table = pd.DataFrame({"arm": [0, 1, 0, 1], "yes": [20, 40, 21, 41], "no": [80, 60, 79, 59]})
    rate = table["yes"] / 100
    for fit in (
        smf.glm("yes + no ~ arm", table, family=BINOMIAL).fit(),
        smf.glm(
            "rate ~ arm", table.assign(rate=rate), family=BINOMIAL, var_weights=[100] * 4
        ).fit(),
    ):
        with pytest.warns(JackknifeWarning, match="4 rows, and not the 400 trials.*freq_weights"):
            jackreg.jackknife(fit)
    with pytest.raises(JackknifeError, match="freq_weights"):
        jackreg.jackknife(
            quiet(lambda d: smf.glm("yes + no ~ arm", d, family=BINOMIAL).fit(), table[:2])
        )
    with pytest.warns(JackknifeWarning, match="4 rows, and not the 122 events"):
        jackreg.jackknife(smf.poisson("yes ~ arm", table).fit(disp=0))
    long = table.melt("arm").assign(event=lambda d: 1 * (d["variable"] == "yes"))
    fit = smf.glm(
        "event ~ arm", long, family=sm.families.Binomial(), freq_weights=long["value"]
    ).fit()
    close(jackreg.jackknife(fit).bse, fit.bse, 0.02)


def arms(events):
    """Arms of 40 rows, with these numbers of events."""
    event = np.concatenate([np.arange(40) < count for count in events])
    return pd.DataFrame({"event": 1 * event, "arm": np.repeat(list("abcd")[: len(events)], 40)})


@pytest.mark.parametrize("cov_type", ["jk-balanced", "jk-adjusted"])
def test_dropping_a_deletion_that_separates(cov_type):
    fit = smf.logit("event ~ arm", arms([12, 1])).fit(disp=0)
    with pytest.warns(JackknifeWarning, match="row 40 leads to separation.*far too short"):
        jackreg.jackknife(fit, cov_type, singular="drop")


def test_dropping_such_a_deletion_from_another_model():
    data = arms([12, 1]).assign(time=np.arange(80) % 40 + 1.0)
    data["time"] = data["time"].to_numpy()[np.random.default_rng(0).permutation(80)]
    fit = smf.phreg("time ~ arm", data, status="event").fit()
    with pytest.warns(JackknifeWarning, match="far too short"):
        jackreg.jackknife(fit, singular="drop")


@pytest.mark.parametrize("cov_type", ["jk-balanced", "jk-adjusted"])
@pytest.mark.parametrize(
    ("events", "advice"),
    [
        ([12, 1], "too few events"),
        ([12, 9, 1, 7], "too few events"),
        ([1, 9, 12, 7], "another reference"),
    ],
)
def test_advice_on_a_single_event(cov_type, events, advice):
    with pytest.warns(JackknifeWarning, match=advice) as caught:
        jackreg.jackknife(smf.logit("event ~ arm", arms(events)).fit(disp=0), cov_type)
    assert not any(word in str(caught[0].message) for word in ("Merge", "expected"))
    assert ("reference" in str(caught[0].message)) == (events[0] == 1)


def test_advice_on_a_reference_level_of_one_row():
    data = D.assign(arm=np.where(D.index == 0, "a", np.array(list("bcd"))[D.index % 3]))
    with pytest.warns(JackknifeWarning, match="another reference"):
        jackreg.ols("y ~ arm", data).fit()


def test_a_call_that_names_no_type_says_what_it_changes():
    res = jackreg.ols("y ~ x", D).fit(cov_type="jk-adjusted", groups="id")
    balanced = jackreg.jackknife(res, "jk-balanced")
    with pytest.warns(JackknifeWarning, match="name it: cov_type='jk-adjusted'"):
        unnamed = jackreg.jackknife(res, groups="id")
    assert type(unnamed.cov_type) is str
    close(unnamed.bse, balanced.bse)
    with pytest.warns(JackknifeWarning, match="names no type gives 'jk-balanced'") as caught:
        close(jackreg.cov_jackknife(res), balanced.cov_params())
    assert len(caught) == 1
    with pytest.warns(JackknifeWarning, match="names no type gives 'HC1'"):
        res.get_robustcov_results()
    jackreg.jackknife(balanced, groups="t")


def by_arm(summary):
    return lambda d: summary(d["y"][d["t"] < 5]) - summary(d["y"][d["t"] >= 5])


@pytest.mark.parametrize("rows", [41, 60, 200])
@pytest.mark.parametrize(
    "statistic",
    [
        by_arm(np.median),
        lambda d: np.subtract(*np.percentile(d["y"], [75, 25])),
        lambda d: np.median(np.abs(d["y"] - np.median(d["y"]))),
        lambda d: [d["y"].mean(), np.median(d["y"])],
    ],
)
def test_functions_of_quantiles_by_single_deletions(statistic, rows):
    with pytest.warns(JackknifeWarning, match="delete-one jackknife is inconsistent"):
        jackreg.jackknife_statistic(D.head(rows), statistic)


@pytest.mark.parametrize("rows", [41, 200])
@pytest.mark.parametrize(
    "statistic",
    [
        lambda d: (d["y"] > 0).mean(),
        by_arm(lambda y: (y > 0).mean()),
        by_arm(lambda y: np.log((y > 0).sum() / (y < 0).sum())),
        lambda d: np.corrcoef(d["y"] > 0, d["x"] > 0)[0, 1],
        lambda d: d["t"].var(),
    ],
)
def test_functions_of_proportions_draw_no_such_warning(statistic, rows):
    assert jackreg.jackknife_statistic(D.head(rows), statistic).bse > 0


@pytest.mark.parametrize("route", ROUTES)
def test_the_summary_counts_the_dropped_rows(route):
    data = D.assign(age=D["t"].where(D.index % 2 == 0) + D["w"], unused=np.nan)
    data.loc[[1, 2], "x"] = np.nan
    note = "101 of the 200 rows were dropped for missing values, in age (100) and x (2)."
    text = text_of(ROUTES[route]("age", data).summary())
    assert note in text or (route == "dask" and "101 of the 200 rows" in text)


def test_rows_dropped_for_weights_effects_or_instruments_are_counted():
    data = D.assign(w=D["w"].where(D.index > 2), id=D["id"].where(D.index != 9))
    res = jackreg.wls("y ~ x", data, weights="w", absorb="id").fit()
    assert "4 of the 200 rows were dropped for missing values, in w (3) and id (1)" in text_of(
        res.summary()
    )
    res = jackreg.iv("y ~ x", D.assign(q=D["q"].where(D.index > 0)), **INSTRUMENTED).fit()
    assert "1 of the 200 rows was dropped for missing values, in q (1)" in text_of(res.summary())
    res = jackreg.jewls("y ~ t", D.assign(y=D["y"].where(D.index > 0))).fit()
    assert "1 of the 200 rows was dropped" in text_of(res.summary())


@pytest.mark.parametrize("kind", ["nb1", "nb2"])
@pytest.mark.parametrize("options", [{}, TIGHT])
def test_underdispersed_counts_have_an_alpha_of_zero(kind, options):
    data = D.assign(k=np.random.default_rng(4).binomial(10, 0.4 + 0.1 * np.tanh(D["x"])))
    model = smf.negativebinomial("k ~ x", data, loglike_method=kind)
    with pytest.raises(JackknifeError, match="If alpha is zero, fit Poisson"):
        jackreg.jackknife(quiet(lambda _: model.fit(**{"disp": 0} | options), None), groups="id")


@pytest.mark.parametrize("groups", [{}, {"groups": "id"}, {"groups": None}])
def test_crossed_random_effects_leave_no_units(groups):
    components = {"id": "0 + C(id)", "t": "0 + C(t)"}
    model = smf.mixedlm("y ~ x", D.assign(all=1), groups="all", vc_formula=components)
    with pytest.raises(JackknifeError, match="no independent units"):
        jackreg.jackknife(quiet(lambda _: model.fit(), None), **groups)


def test_the_error_quotes_the_value_that_is_no_number():
    income = pd.Series([f"{value:,}" for value in range(900, 1100)])
    with pytest.raises(JackknifeError, match="'income'.*'1,000'.*thousands=','"):
        jackreg.ols("y ~ income", D.assign(income=income))
    with pytest.raises(JackknifeError, match="'income'.*'1,000'"):
        jackreg.OLS(D["y"], pd.DataFrame({"income": income}))


@pytest.mark.parametrize(
    "build",
    [
        lambda d: jackreg.ols("y ~ x + empty", d),
        lambda d: jackreg.wls("y ~ x", d, weights="empty"),
        lambda d: jackreg.ols("y ~ x", d, absorb="empty"),
        lambda d: jackreg.iv("y ~ x", d, endogenous="x", instruments="empty"),
        lambda d: jackreg.rank_regression("empty ~ x", d),
    ],
)
def test_the_error_names_an_empty_column(build):
    with pytest.raises(JackknifeError, match="missing in column empty"):
        build(D.assign(empty=np.nan))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system does not fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("turns", [threads._TURN, factors._PARSING])
def test_no_lock_survives_a_fork(turns):
    held, finished = threading.Event(), threading.Event()

    def hold():
        with turns.lock:
            held.set()
            finished.wait()

    threading.Thread(target=hold).start()
    held.wait()
    if not (child := os.fork()):
        signal.alarm(30)
        os._exit("jackknife" not in str(jackreg.ols("y ~ x", D).fit().summary()))
    finished.set()
    assert os.waitpid(child, 0)[1] == 0
