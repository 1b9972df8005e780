"""The toolkit of a GLM, against literal refits, its definitions, clubSandwich and expanded data."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracles import TYPES, close, frame, hansen, jackknife_cov, leverage, reference
from scipy import stats

import jackreg
from jackreg import JackknifeError, JackknifeWarning

families = sm.families


def sample(n=36):
    data, rng = frame(n, seed=3), np.random.default_rng(3)
    data["x"] = np.log(data["x"])
    eta = 0.4 * data["x"] - 0.3 * data["z"]
    return data.assign(
        hit=1.0 * (rng.logistic(size=n) < eta),
        count=rng.poisson(data["w"] * np.exp(1 + eta)),
        miss=rng.poisson(3, n) + 1,
        size=rng.gamma(4, np.exp(eta)),
        copies=rng.integers(4, size=n),
    )


def glm(formula, family, **columns):
    def fit(data):
        given = {name: data[column] for name, column in columns.items()}
        return smf.glm(formula, data, family=family(), **given).fit(tol=1e-13)

    return fit


MODELS = {
    "logit": glm("hit ~ x + z", families.Binomial),
    "two columns": glm("count + miss ~ x + z", families.Binomial),
    "exposure": glm("count ~ x + z", families.Poisson, exposure="w"),
    "gamma": glm("size ~ x + z", lambda: families.Gamma(families.links.Log()), var_weights="w"),
}


@cache
def literal(name, grouped=False):
    """The fit, its working design, and its refits."""
    data, fit = sample(), MODELS[name](sample())
    units = data["g"] if grouped else data.index
    deleted = np.array([MODELS[name](data[units != unit]).params for unit in np.unique(units)])
    weights = fit.model.family.weights(fit.mu) * fit.model.iweights * fit.model.n_trials
    if name == "two columns":
        weights = fit.mu * (1 - fit.mu) * fit.model.n_trials
    return fit, fit.model.exog * np.sqrt(np.asarray(weights))[:, None], deleted


@pytest.mark.parametrize("name", MODELS)
def test_rows_follow_their_definitions(name):
    fit, x, deleted = literal(name)
    (n, p), b, w = x.shape, fit.params.to_numpy(), leverage(x)
    moves, res = deleted - b, jackreg.jackknife(fit, "jk-weighted")
    q = b - n * (1 - w)[:, None] * moves
    close(res.pseudovalues(), q, 1e-5)
    close(res.params_jackknife, q.mean(axis=0), 1e-5)
    close(res.cov_params(), np.cov(q.T) * (n - 1) / (n * (n - p)), 1e-5)
    close(res.cov_jackknife("jk-delete-d"), moves.T * (1 - w) @ moves, 1e-5)
    close(res.cov_jackknife("jk-adjusted"), moves.T @ moves, 1e-5)
    close(
        [res.df_adjusted, res.scale_adjusted], np.transpose([hansen(x, r) for r in np.eye(p)]), 1e-6
    )

    table, resid = res.influence_table(), np.asarray(fit.resid_pearson)
    close(table[["resid", "w", "c"]].T, [resid, w, n * w * resid**2], 1e-5)
    close(table["cooks_d"], np.sum((moves @ x.T) ** 2, axis=1) / (p * fit.scale), 1e-5)
    close(table["resid_deleted"], resid - np.sum(x * moves, axis=1), 1e-5)
    if fit.scale == 1:
        close(table.filter(like="dfb_"), -moves / fit.bse.to_numpy(), 1e-5)
        close(table["student_resid"], resid / np.sqrt(1 - w), 1e-5)
    assert "Most influential rows" in str(res.summary())
    assert "true refits" in str(res.jackknife_summary())


@pytest.mark.parametrize("name", MODELS)
def test_groups_follow_their_definitions(name):
    (fit, x, deleted), groups = literal(name, grouped=True), sample()["g"].to_numpy()
    res, b = jackreg.jackknife(fit, "jk-adjusted", groups="g"), fit.params.to_numpy()
    r = np.array([0, 1.0, -2])
    (df, scale), error = hansen(x, r, groups), np.linalg.norm((deleted - b) @ r)
    half = stats.t.ppf(0.975, df) * error / scale
    close(res.t_test(r).conf_int()[0], [r @ b - half, r @ b + half], 1e-5)
    close(res.nonlinear(lambda b: b @ r).conf_int(), [r @ b - half, r @ b + half], 1e-5)
    close(res.f_test(r).pvalue, res.t_test(r).pvalue)
    kept = [np.linalg.solve(x.T @ x, x[groups != g].T @ x[groups != g]) for g in range(7)]
    expected = [b + 7 * own @ (b - each) for own, each in zip(kept, deleted, strict=True)]
    close(res.pseudovalues("weighted"), expected, 1e-5)


def test_joint_tests_are_adjusted_as_for_least_squares_on_the_working_design():
    fit, x, _ = literal("exposure")
    groups, restrictions = sample()["g"].to_numpy(), np.eye(3)[1:]
    res = jackreg.jackknife(fit, "jk-adjusted", groups="g")
    linear = jackreg.OLS(np.asarray(fit.resid_pearson), x).fit("pinv", "jk-adjusted", groups=groups)
    close(res.f_test(restrictions).df_denom, linear.f_test(restrictions).df_denom, 1e-6)
    mixed = np.array([[1.0, 3], [-2, 50]]) @ restrictions
    close(res.f_test(mixed).fvalue, res.f_test(restrictions).fvalue)


@pytest.mark.parametrize(
    ("name", "model", "formula", "groups", "expected"),
    [
        (
            "bacteria",
            smf.logit,
            "y ~ drug + drugp + week",
            "ID",
            [33.432930, 31.329350, 30.114873, 43.789198],
        ),
        (
            "epil",
            smf.poisson,
            "y ~ lbase + trt + lage + V4",
            "subject",
            [25.536577, 6.800541, 20.894310, 18.201442, 26.100532],
        ),
    ],
)
def test_degrees_of_freedom_are_clubsandwichs(name, model, formula, groups, expected):
    fit = model(formula, pd.read_csv(reference(f"{name}.csv"))).fit(disp=0)
    res = jackreg.jackknife(fit, "jk-adjusted", groups=groups)
    close(res.df_adjusted[["Intercept", *formula[4:].split(" + ")]], expected, 1e-5)


@pytest.mark.parametrize(
    ("cov_type", "options"), [*((each, {}) for each in TYPES), ("jk-adjusted", {"groups": "g"})]
)
def test_frequency_weights_give_the_answers_of_the_expanded_data(cov_type, options):
    data = sample()
    expanded = data.loc[data.index.repeat(data["copies"])]
    fits = [
        glm("size ~ x + z", families.Gaussian, freq_weights="copies")(data),
        glm("size ~ x + z", families.Gaussian)(expanded),
    ]
    if cov_type != "jk-balanced":
        fits = [
            glm("count ~ x + z", families.Poisson, offset="w", freq_weights="copies")(data),
            glm("count ~ x + z", families.Poisson, offset="w")(expanded),
        ]
    short, long = (jackreg.jackknife(fit, cov_type, **options) for fit in fits)
    for member in (
        lambda res: res.conf_int(),
        lambda res: res.bias,
        lambda res: res.df_adjusted,
        lambda res: res.scale_adjusted,
        lambda res: res.f_test("x, z").pvalue,
        lambda res: res.get_prediction(data[:12]).conf_int(),
        lambda res: res.influence_table().groupby(level=0).first(),
        lambda res: res.pseudovalues("weighted").groupby(level=0).first(),
        lambda res: res.nonlinear(lambda b: b["x"] * b["z"]).conf_int(),
        lambda res: res.nonlinear(lambda b: b["x"] * b["z"]).bias,
        lambda res: res.nonlinear(np.prod, "jk-balanced", groups=None).third_moment,
        lambda res: res.fit_robust().conf_int(),
    ):
        close(member(short), member(long), 1e-6)
    assert short.cov_kwds == long.cov_kwds
    assert str(short.summary().tables[2]) == str(long.summary().tables[2])


@pytest.mark.parametrize("model", [smf.logit, smf.probit, smf.poisson])
def test_discrete_models_equal_their_glm_and_predict_with_k_and_a(model):
    data = sample()
    family = {
        smf.probit: families.Binomial(families.links.Probit()),
        smf.poisson: families.Poisson(),
    }
    fits = [
        model("hit ~ x + z", data).fit(disp=0),
        glm("hit ~ x + z", lambda: family.get(model, families.Binomial()))(data),
    ]
    res, same = (jackreg.jackknife(fit, "jk-adjusted", groups="g") for fit in fits)
    close(res.conf_int(), same.conf_int(), 1e-6)
    close(res.influence_table(), same.influence_table(), 1e-6)
    rows, inverse = fits[0].model.exog[:3], fits[1].model.family.link.inverse
    limits = res.t_test(rows).conf_int()
    for each in (res, same):
        close(each.get_prediction(data[:3]).conf_int(), inverse(limits), 1e-6)
        close(each.get_prediction(data[:3], which="mean").conf_int(), inverse(limits), 1e-6)
        close(each.get_prediction(data[:3], which="linear").conf_int(), limits, 1e-6)
    average = res.get_prediction(data[:3], average=True)
    function = res.nonlinear(lambda b: inverse(rows @ b.to_numpy()).mean())
    half = np.ptp(function.conf_int()) / function.bse * average.se
    close(np.ptp(average.conf_int()), half, 1e-5)


@pytest.mark.parametrize("grouped", [False, True])
def test_a_robust_fit_trims_the_true_pseudovalues_and_nearly_refits_every_pair(grouped):
    data, options = sample(), {"groups": "g"} if grouped else {}

    def robust(rows):
        res = jackreg.jackknife(MODELS["exposure"](rows), **options)
        q, cut = np.sort(res.pseudovalues("weighted"), axis=0), 1 if grouped else 5
        return q[cut:-cut].mean(axis=0)

    units = data["g"] if grouped else data.index
    fit = jackreg.jackknife(MODELS["exposure"](data), **options).fit_robust(trim=0.15)
    close(fit.params, robust(data))
    deleted = [robust(data[units != unit]) for unit in np.unique(units)]
    # What is left out is how one deletion changes the curvature in another.
    close(fit.bse, np.sqrt(np.diag(jackknife_cov(deleted))), 0.1 if grouped else 0.02)
    assert "skewed" in str(fit.summary())


def separable():
    """Two treated groups, of which only group 0 has any event."""
    data = sample().assign(treated=lambda d: 1.0 * (d["g"] < 2))
    data.loc[data["g"] == 1, "count"] = 0
    return data


def test_separation_in_a_deletion_gives_no_adjusted_interval():
    data = separable()
    fit = glm("count ~ x + treated", families.Poisson)(data)
    with pytest.warns(
        JackknifeWarning, match="group 0 leads to separation.*treated is NaN"
    ) as said:
        res = jackreg.jackknife(fit, "jk-adjusted", groups="g")
    assert "jk-adjusted" not in str(said[0].message)
    assert res.conf_int().isna().all(axis=1).tolist() == [False, False, True]
    close(res.bse["x"], np.linalg.norm(res.params_deleted["x"] - res.params["x"]), 1e-6)
    assert res.pseudovalues("weighted").loc[0].isna()["treated"]
    with pytest.raises(JackknifeError, match="separation, so fit_robust"):
        res.fit_robust()
    with pytest.raises(JackknifeError, match="leads to separation"):
        jackreg.jackknife(fit, "jk-adjusted", groups="g", singular="raise")


def test_a_dropped_deletion_is_left_out_of_k_and_a():
    data = separable()
    fit = glm("count ~ x + treated", families.Poisson)(data)
    with pytest.warns(JackknifeWarning, match="may be far too short"):
        res = jackreg.jackknife(fit, "jk-adjusted", groups="g", singular="drop")
    x, r = fit.model.exog * np.sqrt(np.asarray(fit.mu))[:, None], np.array([0, 1.0, 1])
    whole = np.linalg.pinv(x)
    c = np.array([r @ (np.linalg.pinv(x * data[["g"]].ne(g).values) - whole) for g in range(1, 7)])
    expected = np.trace(c @ c.T) ** 2 / np.sum((c @ c.T) ** 2)
    close(res.t_test(r).df_denom, expected, 1e-6)
    res.remove_data()
    close(pickle.loads(pickle.dumps(res)).t_test(r).df_denom, expected, 1e-6)


def test_lost_rank_beside_separation_gets_each_its_own_rule():
    fit = glm("count ~ x + treated + I(1.0 * (g == 3))", families.Poisson)(separable())
    with pytest.warns(JackknifeWarning) as said:
        res = jackreg.jackknife(fit, "jk-adjusted", groups="g")
    first, second = (str(each.message) for each in said)
    assert "separation" in first
    assert "Moore-Penrose" in second
    assert np.isnan(res.bse["treated"])
    assert res.bse.iloc[-1] >= abs(res.params.iloc[-1])


def test_an_extreme_row_that_is_fitted_exactly_changes_nothing():
    data = sample()
    extreme = pd.concat([data, data[:1].assign(z=-1e8, hit=1.0)], ignore_index=True)
    plain = jackreg.jackknife(MODELS["logit"](data), "jk-adjusted")
    with np.errstate(all="ignore"):
        fit = smf.logit("hit ~ x + z", extreme).fit(plain.params.to_numpy(), disp=0)
    res = jackreg.jackknife(fit, "jk-adjusted")
    close(res.conf_int(), plain.conf_int(), 1e-6)
    close(res.t_test("x + z").pvalue, plain.t_test("x + z").pvalue, 1e-6)
    close(res.influence_table()["w"], [*plain.influence_table()["w"], 0], 1e-6)


@pytest.mark.parametrize("cov_type", TYPES)
def test_results_survive_pickling_and_the_removal_of_data(cov_type):
    data = sample()
    res = jackreg.jackknife(
        glm("count ~ x + z", families.Poisson, freq_weights="copies")(data), cov_type
    )
    loaded = pickle.loads(pickle.dumps(res))
    close(*(each.nonlinear(lambda b: b["x"] * b["z"]).conf_int() for each in (loaded, res)))
    close(loaded.influence_table(), res.influence_table())
    loaded.remove_data()
    loaded = pickle.loads(pickle.dumps(loaded))
    close(loaded.conf_int(), res.conf_int())
    close(loaded.f_test("x, z").pvalue, res.f_test("x, z").pvalue)
    close(loaded.get_prediction(data[:2]).conf_int(), res.get_prediction(data[:2]).conf_int())
    assert cov_type in str(loaded.summary())
    with pytest.raises(JackknifeError, match="data"):
        loaded.influence_table()


def test_dominance_recommends_the_adjusted_jackknife():
    fit = glm("count ~ x + I(1.0 * (g < 2))", families.Poisson)(sample())
    text = " ".join(str(jackreg.jackknife(fit, groups="g").summary()).split())
    assert "dominate the design" in text
    assert "Use cov_type='jk-adjusted'" in text


def test_what_is_not_offered_is_refused_by_name():
    res = jackreg.jackknife(literal("logit")[0])
    with pytest.raises(JackknifeError, match="d=2 is not offered for GLM"):
        res.cov_jackknife("jk-delete-d", d=2, n_resamples=50)
    with pytest.raises(JackknifeError, match="d=3 is not offered for GLM"):
        res.nonlinear(np.sum, "jk-delete-d", d=3)
    robust = jackreg.jackknife(smf.rlm("y ~ x", sample()).fit())
    for call in (
        lambda: robust.cov_jackknife("jk-weighted"),
        lambda: robust.pseudovalues("weighted"),
        robust.influence_table,
        robust.fit_robust,
        robust.jackknife_summary,
    ):
        with pytest.raises(JackknifeError, match="not offered for RLM.*working design"):
            call()
