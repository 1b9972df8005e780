"""GLM, Logit, Probit, Poisson, RLM and GLS against loops of statsmodels refits."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracles import close, frame, jackknife_cov
from scipy import stats

import jackreg
from jackreg import JackknifeError, JackknifeWarning

families, links = sm.families, sm.families.links
pytestmark = pytest.mark.filterwarnings("ignore:The .* link function does not respect")


@pytest.fixture(scope="module")
def data():
    rng, data = np.random.default_rng(5), frame(36).assign(g=np.arange(36) % 6)
    mean = np.exp(0.5 + 0.3 * data["z"])
    return data.assign(
        hit=1.0 * (rng.logistic(size=36) < data["z"]),
        count=rng.poisson(2 * mean),
        misses=rng.poisson(3, 36) + 1,
        size=rng.gamma(8, mean / 8),
        copies=rng.integers(0, 4, 36),
    )


def glm(response, family, **columns):
    def fit(d):
        given = {name: d[column].to_numpy() for name, column in columns.items()}
        return smf.glm(f"{response} ~ z + w", d, family=family(), **given).fit(
            tol=1e-13, tol_criterion="params"
        )

    return fit


RLM = {"conv": "coefs", "tol": 1e-12, "maxiter": 2000}
MODELS = {
    "logit": lambda d: smf.logit("hit ~ z + w", d).fit(disp=0),
    "probit": lambda d: smf.probit("hit ~ z + w", d).fit(disp=0),
    "poisson": lambda d: smf.poisson("count ~ z", d, exposure=d["w"], offset=d["x"] / 9).fit(
        disp=0
    ),
    "glm poisson": glm("count", families.Poisson, exposure="w", offset="z"),
    "two columns": glm("count + misses", families.Binomial),
    "cloglog": glm("hit", lambda: families.Binomial(links.CLogLog())),
    "gamma": glm("size", families.Gamma, var_weights="w"),
    "gamma log": glm("size", lambda: families.Gamma(links.Log())),
    "gaussian": glm("y", families.Gaussian, var_weights="w"),
    "inverse gaussian": glm("size", lambda: families.InverseGaussian(links.Log())),
    "negative binomial": glm("count", lambda: families.NegativeBinomial(alpha=0.5)),
    "tweedie": glm("count", lambda: families.Tweedie(var_power=1.5)),
    "rlm": lambda d: smf.rlm("y ~ z + w", d).fit(**RLM),
    "rlm hampel": lambda d: smf.rlm("y ~ z", d, M=sm.robust.norms.Hampel()).fit(
        scale_est=sm.robust.scale.HuberScale(), **RLM
    ),
    "gls": lambda d: smf.gls("y ~ z", d, sigma=np.diag(d["w"])).fit(),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("groups", [None, "g"])
def test_deletions_match_statsmodels_refits(data, name, groups):
    stock = MODELS[name](data)
    printed, before = str(stock.summary().tables[1]), stock.bse.copy()
    res = jackreg.jackknife(stock, groups=groups)
    units = data.index if groups is None else data["g"]
    deleted = np.array([MODELS[name](data[units != unit]).params for unit in np.unique(units)])
    close(res.params_deleted, deleted, 1e-6)
    close(res.cov_params(), jackknife_cov(deleted), 1e-6)
    close(res.params_jackknife, res.pseudovalues().mean(), 1e-6)
    close(res.nonlinear(lambda b: b["z"] ** 2).params_deleted, deleted[:, 1] ** 2, 1e-6)
    df = 5 if groups else 36 - deleted.shape[1]
    close(res.pvalues, 2 * stats.t.sf(np.abs(stock.params / res.bse), df))
    assert res.params.equals(stock.params)
    assert str(res.summary().tables[1]) != printed
    assert "jackknife" in str(res.summary2())
    close(pickle.loads(pickle.dumps(res)).params_deleted, res.params_deleted)
    res.remove_data()
    close(pickle.loads(pickle.dumps(res)).t_test("z").pvalue, res.pvalues["z"])
    assert str(stock.summary().tables[1]) == printed
    assert stock.bse.equals(before)


@pytest.mark.parametrize("groups", [None, "g"])
def test_frequency_weights_equal_the_expanded_data(data, groups):
    weighted = glm("count", families.Poisson, freq_weights="copies")(data)
    expanded = glm("count", families.Poisson)(data.loc[data.index.repeat(data["copies"])])
    ours, expected = (jackreg.jackknife(each, groups=groups) for each in (weighted, expanded))
    close(ours.conf_int(), expected.conf_int(), 1e-7)
    close(ours.bias, expected.bias, 1e-6)


@pytest.mark.parametrize("name", ["logit", "cloglog"])
def test_predictions_and_influence_follow_the_right_covariance(data, name):
    stock = MODELS[name](data)
    res = jackreg.jackknife(stock, groups="g")
    link = links.Logit() if name == "logit" else links.CLogLog()
    limits = link.inverse(res.t_test(stock.model.exog[:3]).conf_int())
    close(res.get_prediction(data[:3]).conf_int(), limits)
    close(res.get_influence().cooks_distance[0], stock.get_influence().cooks_distance[0])
    close(res.get_margeff().margeff, stock.get_margeff().margeff)
    assert len(res.group_table()) == 6


def test_separation_after_a_deletion_is_reported(data):
    data = data.assign(rare=1.0 * (data.index < 4))
    data.loc[:3, "hit"] = [1, 1, 0, 1]
    stock = smf.glm("hit ~ z + rare", data, family=families.Binomial()).fit()
    with pytest.warns(JackknifeWarning, match="row 2 leads to separation.* of rare is NaN"):
        res = jackreg.jackknife(stock)
    close(
        res.params_deleted.loc[2, "z"], smf.logit("hit ~ z", data[4:]).fit(disp=0).params["z"], 1e-7
    )
    assert res.bse.isna().tolist() == [False, False, True]
    with pytest.warns(JackknifeWarning, match="far too short"):
        assert len(jackreg.jackknife(stock, singular="drop").params_deleted) == 35
    with pytest.warns(JackknifeWarning, match="full sample shows separation.* of rare"):
        jackreg.jackknife(
            smf.glm("hit ~ z + rare", data.drop(index=2), family=families.Binomial()).fit()
        )


def test_complete_separation_after_a_deletion_is_reported():
    y = np.array([0, 0, 0, 1, 0, 1, 1, 1.0])
    with pytest.warns(JackknifeWarning, match="rows 3 and 4 leads to separation"):
        res = jackreg.jackknife(sm.Logit(y, sm.add_constant(np.arange(8.0))).fit(disp=0))
    assert np.isnan(res.bse).all()


def test_group_dummies_in_a_poisson_model(data):
    res = jackreg.jackknife(smf.poisson("count ~ z + C(g)", data).fit(disp=0), groups="g")
    slopes = [
        smf.poisson("count ~ z + C(g)", data[data["g"] != g]).fit(disp=0).params["z"]
        for g in range(6)
    ]
    close(res.params_deleted["z"], slopes, 1e-7)


def test_failed_convergence_is_reported_by_unit(data):
    class Fickle(sm.robust.norms.HuberT):
        def weights(self, z):
            return super().weights(z) * (1 if len(z) != 35 else np.nan)

    with pytest.warns(JackknifeWarning, match="rows 0, 1, .* leads to no convergence"):
        assert jackreg.jackknife(smf.rlm("y ~ z", data, M=Fickle()).fit()).bse.isna().all()


def test_jobs_and_progress(data, capsys):
    stock = MODELS["two columns"](data)
    close(jackreg.cov_jackknife(stock, n_jobs=2, progress=False), jackreg.cov_jackknife(stock))
    assert not capsys.readouterr().err
    jackreg.cov_jackknife(stock, progress=True)
    assert "refit" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda d: smf.ols("y ~ z", d).fit_regularized(alpha=1), "RegularizedResults"),
        (lambda d: smf.ols("y ~ z + w", d).fit_regularized(alpha=1, refit=True), "regularised"),
        (lambda d: smf.glm("y ~ z", d).fit_constrained("z = 1"), "constrained"),
        (lambda d: smf.gls("y ~ z", d, sigma=np.eye(36) + 0.1).fit(), "non-diagonal"),
        (
            lambda d: smf.glm("count ~ z", d, family=families.Poisson()).fit(maxiter=1),
            "not converged",
        ),
    ],
)
def test_unsupported_fits_are_refused_by_name(data, fit, message):
    with pytest.raises(JackknifeError, match=message):
        jackreg.jackknife(fit(data))


def test_linear_members_and_endless_work_are_refused(data):
    with pytest.raises(JackknifeError, match="bootstrap needs a linear model"):
        jackreg.jackknife(MODELS["logit"](data)).bootstrap()
    y = np.random.default_rng(0).normal(size=300_000)
    with pytest.raises(JackknifeError, match="300,000 refits.*groups="):
        jackreg.jackknife(sm.RLM(y, np.ones(len(y))).fit())


@pytest.mark.parametrize("options", [{}, {"refit": True}, {"L1_wt": 0}, {"profile_scale": True}])
@pytest.mark.parametrize("kind", ["ols", "wls"])
def test_fit_regularized_is_statsmodels_own(data, kind, options):
    weights = {"weights": data["w"]} if kind == "wls" else {}
    ours, stock = (getattr(m, kind)("y ~ np.log(x) + f", data, **weights) for m in (jackreg, smf))
    before = ours.fit().bse
    fits = [model.fit_regularized(alpha=0.1, **options) for model in (ours, stock)]
    close(fits[0].params, fits[1].params)
    close(fits[0].predict(data[:3]), fits[1].predict(data[:3]))
    assert type(fits[0]) is type(fits[1])
    assert ours.fit().bse.equals(before)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize(
    "model",
    [
        lambda d: smf.logit("hit ~ z", d),
        lambda d: smf.poisson("count ~ z", d),
        lambda d: smf.glm("count ~ z", d, family=families.Poisson()),
    ],
)
def test_score_test_is_statsmodels_own(data, model, cov_type):
    stock, extra = model(data).fit(disp=0, cov_type=cov_type), data[["x"]].to_numpy()
    res = jackreg.jackknife(stock)
    for options in ({}, {"cov_type": "HC0"}):
        ours, expected = (tuple(fit.score_test(extra, **options))[:2] for fit in (res, stock))
        close(np.hstack(ours), np.hstack(expected))
    assert res.cov_type == "jk-balanced"


@pytest.mark.parametrize("model", [smf.logit, smf.probit, smf.poisson])
def test_a_fit_that_skipped_its_hessian_gets_the_same_jackknife(data, model):
    settings = {"method": "bfgs", "gtol": 1e-9, "disp": 0}
    res = jackreg.jackknife(model("hit ~ z", data).fit(skip_hessian=True, **settings))
    expected = jackreg.jackknife(model("hit ~ z", data).fit(**settings))
    close(res.conf_int(), expected.conf_int())
    close(res.get_prediction(data[:3]).se, expected.get_prediction(data[:3]).se)
    close(res.get_margeff().margeff_se, expected.get_margeff().margeff_se)
    assert str(res.summary().tables[1]) == str(expected.summary().tables[1])
