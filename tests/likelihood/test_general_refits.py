"""Every model of statsmodels either equals its literal refits, or is refused with the reason."""

import inspect
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from general_cases import (
    BY_GROUPS,
    BY_ROWS,
    DATA,
    FITS,
    TIGHT,
    design,
    exact_quantile,
    fitted,
    flat,
    gee,
    literal,
    quiet,
    structures,
)
from oracles import close, jackknife_cov
from scipy import stats
from statsmodels.base._penalties import L2
from statsmodels.base.model import Model
from statsmodels.gam.api import BSplines
from statsmodels.genmod.qif import QIFIndependence
from statsmodels.miscmodels.ordinal_model import OrderedModel

import jackreg
from jackreg import JackknifeError
from jackreg.core.likelihood.estimator import quietly

pytestmark = pytest.mark.filterwarnings("ignore:The standard error of g x x Cov is degenerate")

Y, X, GROUPS = DATA["y"].to_numpy(), design(DATA, "x").to_numpy(), DATA["g"].to_numpy()
SEVERAL = DATA[["y", "z", "share"]].to_numpy()


def within_errors(res, actual, expected, share=1e-5):
    """statsmodels' own optimisers get no nearer than this share of a standard error."""
    assert (np.abs(np.asarray(actual) - expected) <= share * flat(res.bse) + 1e-12).all()


@pytest.mark.parametrize("name", [*BY_ROWS, *BY_GROUPS])
def test_deleted_groups_equal_literal_refits(name):
    res = jackreg.jackknife(fitted(name), groups=DATA["big"].to_numpy())
    within_errors(
        res, np.asarray(res.params_deleted)[[0, 5]], literal(FITS[name], DATA, DATA["big"], [0, 5])
    )
    close(res.cov_params(), jackknife_cov(res.params_deleted), 1e-9, 1e-20)
    assert res.df_resid_inference == 5
    close(flat(res.params), flat(fitted(name).params), 0)


@pytest.mark.parametrize(
    "name",
    ["NegativeBinomial", "TruncatedLFPoisson", "HurdleCountModel", "MNLogit", "PHReg breslow"],
)
def test_the_default_units_are_the_rows_that_count(name):
    res = jackreg.jackknife(fitted(name))
    rows = DATA.index[DATA["count"] > 1] if name.startswith("Truncated") else DATA.index
    assert res.params_deleted.index.equals(rows)
    assert res.df_resid_inference == len(rows) - np.size(res.params)
    expected = literal(FITS[name], DATA, DATA.index, rows[[0, 7, -1]])
    within_errors(res, res.params_deleted.iloc[[0, 7, -1]], expected)


@pytest.mark.parametrize("name", ["GEE", "MixedLM components", "ConditionalLogit"])
def test_a_models_own_groups_are_its_units(name):
    res = jackreg.jackknife(fitted(name))
    varies = DATA.groupby("g")["hit"].nunique() > 1
    groups = list(varies.index[varies] if name == "ConditionalLogit" else varies.index)
    assert list(res.params_deleted.index) == groups
    assert res.df_resid_inference == len(groups) - 1
    within_errors(res, res.params_deleted.loc[[5]], literal(FITS[name], DATA, DATA["g"], [5]))
    close(res.get_robustcov_results("jk-balanced", groups=None).bse, res.bse)
    bundled = jackreg.jackknife(fitted(name), groups=4).group_table()
    assert len(bundled) == 4
    assert (bundled["nobs"] % 5 == 0).all()


@pytest.mark.parametrize("name", ["GEE", "OrdinalGEE", "MixedLM", "ConditionalPoisson"])
def test_groups_that_split_the_models_own_are_refused(name):
    groups = DATA["big"].where((DATA["g"] != 7) | (DATA["t"] > 0), 0)
    with pytest.raises(JackknifeError, match="groups splits group 7 of"):
        jackreg.jackknife(fitted(name), groups=groups)


@pytest.mark.parametrize(
    "name",
    ["ZeroInflatedPoisson", "TruncatedLFPoisson", "MNLogit", "OrderedModel", "PHReg", "NominalGEE"],
)
def test_groups_by_name_follow_their_rows_or_are_refused(name):
    data = DATA.copy()
    fit = quiet(FITS[name], data)
    expected = jackreg.cov_jackknife(fit, groups=DATA["big"].to_numpy())
    data.sort_values("x", inplace=True)
    close(jackreg.cov_jackknife(fit, groups="big"), expected)
    data.index = DATA.index
    with pytest.raises(JackknifeError, match="has changed"):
        jackreg.jackknife(fit, groups="big")


@pytest.mark.parametrize("name", ["MNLogit", "PHReg breslow", "GEE", "OrderedModel", "QuantReg"])
def test_rows_that_are_dropped_for_missing_values(name):
    make = {"OrderedModel": lambda d: OrderedModel.from_formula("grade ~ x", d).fit(**TIGHT)}
    fit = (FITS | make)[name]
    gaps = DATA.assign(x=DATA["x"].mask(np.arange(len(DATA)) % 17 == 0))
    close(
        jackreg.jackknife(quiet(fit, gaps), groups="big").params_deleted,
        jackreg.jackknife(quiet(fit, gaps.dropna()), groups="big").params_deleted,
        1e-7,
    )


def test_the_clusters_of_a_fit_are_kept():
    model = smf.negativebinomial("count ~ x", DATA)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": DATA["big"]}, **TIGHT)
    close(jackreg.jackknife(clustered).bse, jackreg.jackknife(model.fit(**TIGHT), groups="big").bse)
    model, positive = sm.TruncatedLFPoisson(DATA["count"], X), DATA["big"][DATA["count"] > 0]
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": positive}, **TIGHT)
    close(jackreg.jackknife(clustered).bse, jackreg.jackknife(clustered, groups=DATA["big"]).bse)
    hazard = smf.phreg("time ~ x", DATA, status="died").fit(groups=DATA["big"])
    expected = jackreg.jackknife(fitted("PHReg breslow"), groups="big")
    close(jackreg.jackknife(hazard).bse, expected.bse)


def test_an_earlier_fit_keeps_its_options_when_the_model_is_fitted_again():
    model = smf.mixedlm("y ~ x + z", DATA, groups="g")
    reml, _ = model.fit(), model.fit(reml=False)
    close(jackreg.jackknife(reml).bse, jackreg.jackknife(fitted("MixedLM")).bse, 1e-6)
    shared = structures.Exchangeable()
    first = quiet(gee("y ~ x + z", lambda: shared), DATA)
    quiet(gee("hit ~ z", lambda: shared), DATA.iloc[:70])
    close(jackreg.jackknife(first).bse, jackreg.jackknife(fitted("GEE")).bse, 1e-6)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_entries_at_the_times_of_events_and_strata_that_lose_their_events(ties):
    data = DATA.head(45).assign(entry=lambda d: np.floor(2 * d["entry"]))
    data["sub"] = np.where(np.arange(45) < 4, "small", "large")
    data["died"] = np.where(np.arange(45) < 4, np.arange(45) == 0, data["died"])

    def fit(d):
        return smf.phreg("time ~ x + z", d, "died", "entry", "sub", ties=ties).fit()

    res = jackreg.jackknife(fit(data))
    close(res.params_deleted[:12], literal(fit, data, data.index, data.index[:12]), 1e-7)


def test_a_fixed_working_correlation_stays_fixed():
    def structure():
        made = structures.Exchangeable()
        made.dep_params = 0.1
        return made

    fit = gee("y ~ x", structure, update_dep=False)
    res = jackreg.jackknife(fit(DATA), groups="big")
    within_errors(res, res.params_deleted, literal(fit, DATA, DATA["big"], range(6)))


def test_equivalence_classes_of_pairs():
    def fit(d):
        structure = structures.Equivalence(labels=d["sub"].to_numpy(), return_cov=True)
        return smf.gee("y ~ x", "g", d, cov_struct=structure).fit(ctol=1e-10)

    res = jackreg.jackknife(quiet(fit, DATA), groups="big")
    within_errors(res, res.params_deleted.loc[[2]], literal(fit, DATA, DATA["big"], [2]))


def test_a_group_of_weight_zero_is_no_unit():
    data = DATA.assign(w=DATA["w"] * (DATA["g"] != 3))
    res = jackreg.jackknife(quiet(FITS["GEE weighted"], data))
    close(res.bse, jackreg.jackknife(quiet(FITS["GEE weighted"], data[data["g"] != 3])).bse, 1e-7)
    assert res.df_resid_inference == 22


def test_the_variances_of_a_mixed_model_have_errors_on_their_own_scale():
    res = jackreg.jackknife(fitted("MixedLM components"), groups="big")
    refits = [quiet(FITS["MixedLM components"], DATA[DATA["big"] != g]) for g in range(6)]
    variances = [[each.cov_re.iloc[0, 0], *each.vcomp] for each in refits]
    close(res._results.bse_re, np.sqrt(np.diag(jackknife_cov(variances))), 1e-5)


def test_quantile_regression_equals_the_linear_programme():
    res = jackreg.jackknife(fitted("QuantReg"), groups="big")
    x, y = design(DATA, "x", "z").to_numpy(), DATA["y"].to_numpy()
    expected = [exact_quantile(x[DATA["big"] != g], y[DATA["big"] != g], 0.313) for g in range(6)]
    close(res.params_deleted, expected, 1e-8)
    within_errors(
        res, res.params_deleted, literal(FITS["QuantReg"], DATA, DATA["big"], range(6)), 1e-3
    )


def test_a_quantile_regression_deletes_a_few_large_groups():
    fit = fitted("QuantReg")
    for res in (jackreg.jackknife(fit), jackreg.jackknife(fit, groups=None)):
        assert res.df_resid_inference == 4
        close(res.params_deleted, jackreg.jackknife(fit, groups=5).params_deleted, 0)
    large = sm.QuantReg(np.random.default_rng(0).normal(size=1001), np.ones(1001)).fit()
    assert jackreg.jackknife(large).n_groups == 10
    with pytest.warns(jackreg.JackknifeWarning, match="24 groups have 5.0 rows on average"):
        jackreg.jackknife(fit, groups="g")
    with pytest.raises(JackknifeError, match="Deleting single rows does not estimate"):
        jackreg.jackknife(fit, groups=len(DATA))


def test_a_median_that_is_not_unique_is_accepted():
    fit = sm.QuantReg(np.arange(40.0) ** 2, np.ones(40)).fit()
    assert jackreg.jackknife(fit).bse[0] > 0


@pytest.mark.parametrize(
    "name", ["ZeroInflatedPoisson", "GEE", "MixedLM", "GenericLikelihoodModel"]
)
def test_workers_and_the_bar_change_nothing(name, capsys):
    groups = DATA["big"].to_numpy()
    expected = jackreg.cov_jackknife(fitted(name), groups=groups)
    close(
        jackreg.cov_jackknife(fitted(name), groups=groups, n_jobs=2, progress=True), expected, 1e-9
    )
    assert "refit" in capsys.readouterr().err


def test_the_centre_and_normal_tests():
    res = jackreg.jackknife(fitted("BetaModel"), groups="big", center="estimate", use_t=False)
    close(res.bse**2, np.diag(jackknife_cov(res.params_deleted, res.params.to_numpy())), 1e-6)
    close(res.pvalues, 2 * stats.norm.sf(np.abs(res.tvalues)))


def bayesian(kind, response):
    return lambda: kind.from_formula(f"{response} ~ x", {"g": "0 + C(big)"}, DATA).fit_map()


#: These have tests of their own against literal refits.
ELSEWHERE = {"OLS", "WLS", "GLS", "GLM", "Logit", "Probit", "Poisson", "RLM"}
REFUSED = {
    "GLSAR": (lambda: sm.GLSAR(Y, X, 1).fit(), "time series"),
    "RecursiveLS": (lambda: sm.RecursiveLS(Y, X).fit(), "time series"),
    "GLMGam": (
        lambda: sm.GLMGam(Y, X, smoother=BSplines(DATA[["z"]], [5], [3]), alpha=1.0).fit(),
        "penalised",
    ),
    "QIF": (lambda: sm.genmod.QIF(Y, X, GROUPS, cov_struct=QIFIndependence()).fit(), "Use GEE"),
    "BinomialBayesMixedGLM": (bayesian(sm.BinomialBayesMixedGLM, "hit"), "posterior"),
    "PoissonBayesMixedGLM": (bayesian(sm.PoissonBayesMixedGLM, "count"), "posterior"),
    "Factor": (lambda: sm.Factor(SEVERAL).fit(), "several responses"),
    "MANOVA": (lambda: sm.MANOVA(SEVERAL, X), "several responses"),
    "MultivariateLS": (lambda: sm.MultivariateLS(SEVERAL, X).fit(), "several responses"),
}


def model_classes(namespace):
    members = [getattr(each, "__self__", each) for each in vars(namespace).values()]
    return {each for each in members if inspect.isclass(each) and issubclass(each, Model)}


def test_no_model_class_is_left_out():
    covered = {type(fitted(name).model).__name__ for name in FITS} | ELSEWHERE | set(REFUSED)
    names = {kind.__name__ for kind in model_classes(sm) | model_classes(smf)}
    assert len(names) > 30
    assert not names - covered


@pytest.mark.parametrize("name", [name for name in REFUSED if hasattr(sm, name)])
def test_refusals_name_the_model_and_the_reason(name):
    fit, reason = REFUSED[name]
    with pytest.raises(JackknifeError, match=f"{name} is not supported: .*{reason}"):
        jackreg.jackknife(quiet(lambda _: fit(), None))


def test_every_model_of_time_series_is_refused():
    with pytest.raises(JackknifeError, match="AutoReg is not supported: it models a time series"):
        jackreg.jackknife(sm.tsa.AutoReg(Y, 1).fit())
    kinds = model_classes(sm.tsa)
    assert len(kinds) > 10
    for kind in kinds:
        results = sm.OLS(Y, X).fit()._results
        results.model = object.__new__(kind)
        with pytest.raises(
            JackknifeError, match=f"{kind.__name__} is not supported: .*time series"
        ):
            jackreg.jackknife(results)


def test_pooled_imputations_are_refused():
    data = sm.MICEData(DATA[["y", "x", "z"]].mask(np.eye(len(DATA), 3, dtype=bool)))
    with pytest.raises(JackknifeError, match="MICEResults is not supported: it pools"):
        jackreg.jackknife(quiet(lambda _: sm.MICE("y ~ x", sm.OLS, data).fit(1, 2), None))


class OwnStructure(structures.Exchangeable):
    pass


class OwnCount(sm.NegativeBinomialP):
    pass


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda d: smf.mnlogit("level ~ x", d).fit_regularized(alpha=2, disp=0), "regularised"),
        (lambda d: smf.phreg("time ~ x", d).fit_regularized(alpha=0.1), "regularised PHReg"),
        (lambda d: smf.mixedlm("y ~ x", d, groups="g").fit(fe_pen=L2(50)), "or penalised"),
        (lambda d: smf.gee("y ~ x", "g", d).fit_regularized(0.1), "regularised GEE"),
        (
            lambda d: smf.gee("y ~ x", "g", d, constraint=(np.eye(1, 2), np.ones(1))).fit(),
            "constrained or regularised GEE",
        ),
        (gee("y ~ x", OwnStructure), "cov_struct OwnStructure"),
        (lambda d: OwnCount.from_formula("count ~ x", d).fit(disp=0), "OwnCount fit"),
        (
            lambda d: OrderedModel.from_formula("grade ~ x + z", d).fit(maxiter=9, disp=0),
            "OrderedModel fit of the full sample does not reproduce",
        ),
        (lambda d: smf.quantreg("y ~ x + z", d).fit(max_iter=1), "larger max_iter"),
        (
            lambda d: smf.gee("y ~ x", "g", d, cov_struct=structures.Exchangeable()).fit(maxiter=1),
            "GEE fit of the full sample does not reproduce",
        ),
    ],
)
def test_fits_that_a_refit_would_not_repeat_are_refused(fit, message):
    with pytest.raises(JackknifeError, match=message):
        jackreg.jackknife(quiet(fit, DATA))


def test_a_score_that_misled_the_optimiser_is_named_and_not_used():
    """statsmodels' score of this model takes p = 2 for the truncated counts, whatever p is."""

    def fit(d, **options):
        return sm.TruncatedLFNegativeBinomialP.from_formula("count ~ x", d, p=1).fit(**options)

    def by_values(d):
        return fit(d, method="nm", maxiter=5000, xtol=1e-9, ftol=1e-12, disp=0)

    with pytest.raises(JackknifeError, match="score is not the slope of its likelihood"):
        jackreg.jackknife(quiet(lambda d: fit(d, **TIGHT), DATA))
    res = jackreg.jackknife(quiet(by_values, DATA), groups="big")
    within_errors(res, res.params_deleted.loc[[1]], literal(by_values, DATA, DATA["big"], [1]))


def test_other_covariance_types_are_refused():
    with pytest.raises(JackknifeError, match="jk-balanced"):
        jackreg.jackknife(fitted("MNLogit"), "jk-weighted")


def test_data_that_change_after_the_fit_are_noticed():
    status = DATA["died"].to_numpy(copy=True)
    res = jackreg.jackknife(
        sm.PHReg(DATA["time"].to_numpy(), X[:, 1:], status, missing="none").fit(), groups=4
    )
    status[:9] = 1 - status[:9]
    with pytest.raises(JackknifeError, match=r"The data \(status\) have changed"):
        res.group_table(groups=5)
    assert not isinstance(res.bse, pd.Series)


def test_refits_in_threads_silence_no_warning_but_their_own():
    inside, leave = threading.Event(), threading.Event()

    def refit():
        with quietly():
            warnings.warn("a trial point overflowed", stacklevel=1)
            inside.set()
            leave.wait()

    with (
        ThreadPoolExecutor(1) as pool,
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        work = pool.submit(refit)
        inside.wait()
        # Another library's block begins during the refit, and ends after it.
        with warnings.catch_warnings():
            warnings.warn("during", stacklevel=1)
            leave.set()
            work.result()
            pool.submit(warnings.warn, "after").result()
    assert [str(each.message) for each in caught] == ["during", "after"]
