"""Every result has the same members, wherever they have a meaning."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from every_fit import EVERY_FIT, FRAME, fresh
from general_cases import quiet
from old_results import saved_fixture
from oracles import close
from panels import SMALL_PANEL
from scipy import stats
from statsmodels.discrete.truncated_model import HurdleCountModel

import jackreg
from jackreg import JackknifeError

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")

D = SMALL_PANEL.assign(z=lambda d: d["x"] + np.cos(d.index), hit=lambda d: 1 * (d["y"] > 0))
BY_ID = {"cov_type": "jk-adjusted", "groups": "id"}
Y = D["y"].to_numpy()[:40]


def line(x, a, b):
    return a + b * x


def linear():
    return jackreg.ols("y ~ x + w", D).fit(**BY_ID)


def on_dask(**options):
    frame = pytest.importorskip("dask.dataframe").from_pandas(D, 2)
    return jackreg.ols("y ~ x + w", frame).fit("jk-adjusted", **options)


RESULTS = {
    "ols": linear,
    "arrays": lambda: jackreg.OLS(Y, np.c_[np.ones(40), np.arange(40)]).fit(),
    "HC3": lambda: jackreg.ols("y ~ x", D).fit("HC3"),
    "two-way": lambda: jackreg.ols("y ~ x", D).fit(groups=["id", "t"]),
    "absorbed": lambda: jackreg.ols("y ~ x + w", D, absorb="t").fit(**BY_ID),
    "iv": lambda: jackreg.iv("y ~ x", D, endogenous="x", instruments="z").fit(**BY_ID),
    "glm": lambda: jackreg.jackknife(smf.logit("hit ~ x", D).fit(disp=0), **BY_ID),
    "rlm": lambda: jackreg.jackknife(smf.rlm("y ~ x", D).fit(), groups="id"),
    "cox": lambda: jackreg.jackknife(smf.phreg("w ~ x", D, status="hit").fit(), groups="id"),
    "nls": lambda: jackreg.NLS(line, D["x"], D["y"]).fit("jk-adjusted", groups=D["id"]),
    "dask": on_dask,
    "dask groups": lambda: on_dask(groups="id"),
    "jewls": lambda: jackreg.jewls("y ~ t", D).fit(),
    "rank regression": lambda: jackreg.rank_regression("y ~ x", D).fit(groups="id"),
    "location": lambda: jackreg.hodges_lehmann(Y),
    "shift": lambda: jackreg.hodges_lehmann(Y[:15], Y[15:]),
    "statistic": lambda: jackreg.jackknife_statistic(D["y"], np.var, groups=D["id"]),
    "subsets": lambda: jackreg.jackknife_statistic(Y, np.median, d=20, n_resamples=50, rng=0),
    "function": lambda: linear().nonlinear(lambda b: b["x"] * b["w"]),
    "robust": lambda: linear().fit_robust(),
    "bootstrap": lambda: linear().bootstrap(200, rng=0),
    "bootstrap of a statistic": lambda: jackreg.jackknife_after_bootstrap(Y, np.mean, rng=0),
    "delete-d": lambda: jackreg.ols("y ~ x", D.head(20)).fit().delete_d(2),
    "contrast": lambda: jackreg.contrast([made("location"), made("shift")], [1, -1]),
}
MEMBERS = {
    "nobs": lambda r: r.nobs > 0,
    "n_groups": lambda r: r.n_groups in (None, 20, (20, 10)),
    "effective_groups": lambda r: np.all(np.asarray(r.effective_groups) >= 1),
    "df": lambda r: np.all(np.asarray(r.df) > 0),
    "bse_usual": lambda r: np.all(np.asarray(r.bse_usual) > 0),
    "plot_pseudovalues": lambda r: r.plot_pseudovalues().axes,
    "plot_coefficients": lambda r: r.plot_coefficients().axes,
    "nonlinear": lambda r: np.all(np.asarray(r.nonlinear(lambda b: np.ravel(b)[-1] ** 3).bse) > 0),
    "summary": lambda r: "===" in str(r.summary(slim=True)),
}
NO_REGRESSORS = "location, shift, statistic, subsets, bootstrap of a statistic, contrast"
#: For each member, the results that lack it, by the reason.
GAPS = {
    "effective_groups": {
        "no regressors give it leverages": NO_REGRESSORS,
        "the fit from which it is derived has them": "function, robust, bootstrap, delete-d",
        "its weights are estimated, and change with each deletion": "jewls",
    },
    "bse_usual": {"no model gives one": f"{NO_REGRESSORS}, rank regression, robust"},
    "plot_pseudovalues": {
        "it has no pseudo-values": "bootstrap, bootstrap of a statistic, contrast",
        "they belong to weighted subsets": "delete-d",
        "they belong to two groupings": "two-way",
        "they stay on the workers": "dask",
    },
    "nonlinear": {
        "give the function to the fit, or put it in the statistic": "function, robust, bootstrap, "
        "bootstrap of a statistic, delete-d",
        "it keeps no deletions": "contrast",
        "they stay on the workers": "dask",
    },
}


@cache
def made(name):
    return RESULTS[name]()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pytest.importorskip("matplotlib.pyplot").close("all")


@pytest.mark.parametrize("member", MEMBERS)
@pytest.mark.parametrize("name", RESULTS)
def test_the_matrix_of_results_and_members(name, member):
    result = made(name)
    if name in ", ".join(GAPS.get(member, {}).values()).split(", "):
        with pytest.raises((AttributeError, JackknifeError)):
            MEMBERS[member](result)
    else:
        assert MEMBERS[member](result)


def check_frame(result, alpha=0.1):
    frame = result.summary_frame(alpha)
    recomputed = 2 * stats.t.sf(frame["scale"] * frame["statistic"].abs(), frame["df"])
    close(frame["p_value"].to_numpy(), recomputed, 1e-7)
    close(frame["p_value"].to_numpy(), np.ravel(result.pvalues, order="F"))
    half = stats.t.ppf(1 - alpha / 2, frame["df"]) * frame["std_error"] / frame["scale"]
    half = half.where(half > 0)  # A parameter that is held fixed has no interval.
    close(frame["conf_high"] - frame["estimate"], half, 1e-7)
    close(frame["estimate"] - frame["conf_low"], half, 1e-7)


@pytest.mark.parametrize("name", RESULTS)
def test_each_p_value_and_interval_follows_from_its_row(name):
    result = made(name)
    check_frame(result)
    assert "p_value" in repr(result)
    assert "<th" in result._repr_html_()
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


@pytest.mark.parametrize("name", EVERY_FIT)
def test_the_frame_of_every_statsmodels_fit(name):
    result = quiet(lambda fit: jackreg.jackknife(fit, groups=FRAME["unit"].to_numpy()), fresh(name))
    check_frame(result)
    assert "groups" in repr(result).splitlines()[0]
    assert result.nobs > 0
    assert "===" in str(quiet(lambda r: r.summary(slim=True), result))


@pytest.mark.parametrize("number", [1, 2])
def test_results_of_earlier_releases_have_the_frame(number):
    for saved in saved_fixture(number)[0].values():
        result = pickle.loads(saved)
        if hasattr(result, "params"):
            assert "p_value" in repr(result)
            assert result.nobs is None or result.nobs > 0


def test_many_rows_give_a_frame_that_agrees_with_itself():
    x = np.random.default_rng(0).lognormal(size=(60_000, 3))
    check_frame(jackreg.OLS(x[:, 0] - 1.65, x[:, 1:]).fit("jk-adjusted"))


def test_ratios_keep_the_test_of_the_coefficient():
    plain, ratios = made("glm").summary_frame(), made("glm").summary_frame(exponentiate=True)
    changed = ["estimate", "conf_low", "conf_high"]
    close(ratios[changed], np.exp(plain[changed]))
    pd.testing.assert_frame_equal(ratios.drop(columns=changed), plain.drop(columns=changed))


def test_a_rank_estimate_keeps_its_exact_test():
    row = made("location").summary_frame().iloc[0]
    close(row["p_value_exact"], stats.wilcoxon(Y).pvalue)
    close(
        [row["conf_low_exact"], row["conf_high_exact"]], made("location").conf_int(method="exact")
    )


def test_the_display_names_the_jackknife_the_units_and_the_cautions():
    data = D.assign(**{"<b>": 1 * (D["id"] == 0)})
    with pytest.warns(jackreg.JackknifeWarning, match="loses rank"):
        result = jackreg.ols("y ~ x + Q('<b>')", data).fit(groups="id")
    for text in (repr(result), result._repr_html_()):
        assert "jk-balanced, 20 groups, 200 rows" in text
        assert "loses rank" in text
    assert "<b>" not in result._repr_html_()


@pytest.mark.parametrize("name", ["location", "shift", "statistic", "subsets", "dask groups"])
def test_a_linear_function_has_the_estimates_own_test(name):
    result = made(name)
    doubled = result.nonlinear(lambda b: 2 * b)
    close(np.ravel(doubled.bse), 2 * np.ravel(result.bse), 1e-8)
    close(np.ravel(doubled.pvalues), np.ravel(result.pvalues), 1e-6)


def test_a_function_of_a_statistic_is_the_statistic_of_the_function():
    whole = jackreg.jackknife_statistic(D["y"], lambda y: np.log(np.var(y)), groups=D["id"])
    for options in ({}, {"vectorized": True}):
        close(made("statistic").nonlinear(np.log, **options).bse, whole.bse)


def test_usual_errors_and_effective_groups_are_those_of_the_summary():
    result = made("ols")
    close(result.bse_usual, smf.ols("y ~ x + w", D).fit().bse)
    shares = result.group_table().filter(like="partial_").to_numpy()
    close(result.effective_groups.to_numpy(), 1 / np.square(shares).sum(axis=0))
    close(made("dask groups").effective_groups, result.effective_groups)
    assert list(made("two-way").effective_groups) == ["id", "t"]


def clustered_column(result):
    table = next(each for each in result.summary().tables if "compared" in (each.title or ""))
    return np.array(table._columns["std err\nclustered"])


CLUSTERED = {
    "ols": lambda: smf.ols("y ~ x + w", D),
    "wls": lambda: smf.wls("y ~ x", D, weights=D["w"]),
    "poisson": lambda: smf.glm("c ~ x", D, family=sm.families.Poisson()),
    "logit": lambda: smf.logit("hit ~ x", D),
    "negative binomial": lambda: smf.negativebinomial("I(c**2) ~ x", D),
    "multinomial": lambda: smf.mnlogit("I(c % 3) ~ x", D),
}


@pytest.mark.parametrize("name", CLUSTERED)
def test_the_summary_shows_statsmodels_clustered_error(name):
    newton = {} if name in ("ols", "wls", "poisson") else {"disp": 0, "method": "newton"}
    options = {"cov_type": "cluster", "cov_kwds": {"groups": D["id"]}} | newton
    fit = quiet(lambda model: model.fit(**options), CLUSTERED[name]())
    close(clustered_column(jackreg.jackknife(fit)), np.ravel(fit.bse, order="F"), 2e-3)


def test_the_clustered_error_of_two_ways_dask_and_instruments():
    both = {"groups": D[["id", "t"]].to_numpy()}
    stock = smf.ols("y ~ x", D).fit(cov_type="cluster", cov_kwds=both)
    close(clustered_column(made("two-way")), stock.bse.to_numpy())
    close(clustered_column(made("dask groups")), clustered_column(made("ols")))
    model = pytest.importorskip("linearmodels.iv").IV2SLS.from_formula("y ~ 1 + [x ~ z]", D)
    theirs = model.fit(cov_type="clustered", clusters=D["id"], debiased=True)
    close(clustered_column(made("iv")), theirs.std_errors.to_numpy())


def test_a_mixed_summary_has_each_variance_once():
    result = jackreg.jackknife(smf.mixedlm("I(y + id / 5) ~ x", D, groups="id").fit())
    assert str(result.summary()).count("id Var") == 1


def test_html_has_one_row_of_headings_and_leaves_colours_and_line_breaks_to_the_page():
    page = made("ols").summary().as_html()
    assert ">std err adjusted</th>" in page
    assert all(head.split("</thead>")[0].count("<tr>") == 1 for head in page.split("<thead>")[1:])
    assert "<br" not in page
    assert "color: #" not in page


def test_a_hurdle_model_shows_no_clustered_error_from_scores_out_of_order():
    model = HurdleCountModel(D["c"], sm.add_constant(D["x"]))
    fit = quiet(lambda model: model.fit(disp=0, maxiter=500), model)
    assert "clustered" not in str(jackreg.jackknife(fit, groups=D["id"]).summary())


def test_a_function_is_of_the_users_params_where_the_median_is_not_unique():
    data = pd.DataFrame({"t": np.arange(20) % 2, "y": np.arange(20.0) ** 2})
    res = jackreg.jackknife(smf.quantreg("y ~ t", data).fit(), groups=np.arange(20) // 4)
    same = res.nonlinear(lambda b: b)
    close(same.params, res.params)
    close(same.pvalues, res.pvalues)
