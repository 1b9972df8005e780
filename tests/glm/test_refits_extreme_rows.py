"""Extreme values and weights in the models that iterate, against literal refits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from oracles import close, jackknife_cov

import jackreg
from jackreg import JackknifeError, JackknifeWarning

families = sm.families
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")

N = 48
TIGHT = {"tol": 1e-13, "tol_criterion": "params", "maxiter": 200}
NEWTON = {"disp": 0, "tol": 1e-13, "maxiter": 200, "warn_convergence": False}


def poisson(y, x):
    """statsmodels' own start overflows on an extreme row."""
    start = sm.GLM(y, x, families.Poisson()).fit().params
    return sm.Poisson(y, x).fit(start_params=start, **NEWTON)


MODELS = {
    "gaussian": ("y", lambda y, x: sm.GLM(y, x).fit()),
    "binomial": ("hit", lambda y, x: sm.GLM(y, x, families.Binomial()).fit(**TIGHT)),
    "logit": ("hit", lambda y, x: sm.Logit(y, x).fit(**NEWTON)),
    "probit": ("hit", lambda y, x: sm.Probit(y, x).fit(**NEWTON)),
    "poisson": ("count", poisson),
    "gamma": (
        "size",
        lambda y, x: sm.GLM(y, x, families.Gamma(families.links.Log())).fit(**TIGHT),
    ),
    "rlm": ("y", lambda y, x: sm.RLM(y, x).fit(conv="coefs", tol=1e-12, maxiter=300)),
}


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x, z = rng.uniform(0, 1, N), rng.normal(size=N)
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "y": x + rng.normal(size=N),
            "hit": 1.0 * (rng.logistic(size=N) < 2 * x - 1),
            "count": rng.poisson(np.exp(1 + x)),
            "size": rng.gamma(8, np.exp(x) / 8),
        }
    )


def coded(data, kind):
    x = np.column_stack([np.ones(N), data["x"], data["z"]])
    if kind == "cubic":
        x[0, 1] = 999
        return np.vander(x[:, 1], 4, increasing=True)
    x[0, 1:] = 99999999
    return x


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", ["cubic", "two columns"])
@pytest.mark.parametrize("groups", [None, np.arange(N) % 8], ids=["rows", "groups"])
def test_a_missing_value_code_matches_statsmodels_refits(data, name, kind, groups):
    response, fit = MODELS[name]
    y, x = data[response].to_numpy(), coded(data, kind)
    res = jackreg.jackknife(fit(y, x), groups=groups)
    units = np.arange(N) if groups is None else groups
    assert np.isfinite(res.bse).all()
    # With the code still in the data, statsmodels itself keeps fewer digits.
    close(res.params_deleted[0], fit(y[units != 0], x[units != 0]).params, 1e-8)
    deleted = [fit(y[units != g], x[units != g]).params for g in np.unique(units)]
    close(res.bse, np.sqrt(np.diag(jackknife_cov(deleted))), 1e-5)


@pytest.mark.parametrize("outcome", [0, 1])
def test_a_code_that_is_fitted_perfectly_or_pins_the_slope_is_no_separation(data, outcome):
    y, x = data["hit"].to_numpy().copy(), sm.add_constant(data[["x", "z"]].to_numpy())
    y[0], x[0, 1] = outcome, 99999999
    fit = MODELS["logit"][1]
    deleted = [fit(np.delete(y, i), np.delete(x, i, axis=0)).params for i in range(N)]
    close(jackreg.jackknife(fit(y, x)).params_deleted, deleted, 1e-6)


@pytest.mark.parametrize(
    ("response", "family"), [("y", families.Gaussian), ("count", families.Poisson)]
)
@pytest.mark.parametrize("groups", [None, np.arange(N) % 8], ids=["rows", "groups"])
def test_a_weight_of_1e14_matches_statsmodels_refits(data, response, family, groups):
    y, x = data[response].to_numpy(), sm.add_constant(data[["x", "z"]].to_numpy())
    weights, units = np.r_[1e14, np.ones(N - 1)], np.arange(N) if groups is None else groups

    def fit(rows):
        return sm.GLM(y[rows], x[rows], family(), var_weights=weights[rows]).fit(**TIGHT)

    deleted = [fit(units != g).params for g in np.unique(units)]
    res = jackreg.jackknife(fit(units >= 0), groups=groups)
    close(res.params_deleted, deleted, 1e-5)
    close(res.cov_params(), jackknife_cov(deleted), 1e-6)


@pytest.mark.parametrize("name", ["gaussian", "poisson", "rlm"])
def test_rank_that_is_lost_with_an_extreme_row_is_reported(data, name):
    response, fit = MODELS[name]
    y, x = data[response].to_numpy(), sm.add_constant(data[["x", "z"]].to_numpy())
    x[0, 1] = 999999
    with pytest.warns(JackknifeWarning, match="row 0 loses rank.* of x3 is NaN"):
        res = jackreg.jackknife(fit(y, np.column_stack([x, np.arange(N) == 0])))
    close(res.params_deleted[0], [*fit(y[1:], x[1:]).params, np.nan], 1e-7)


def test_separation_is_found_beside_an_extreme_row():
    x = sm.add_constant(np.r_[np.arange(8.0), 99999999])
    y = np.array([0, 0, 0, 1, 0, 1, 1, 1, 1.0])
    with pytest.warns(JackknifeWarning, match="Deleting rows 3 and 4 leads to separation"):
        assert np.isnan(jackreg.jackknife(sm.Logit(y, x).fit(**NEWTON)).bse).all()


@pytest.mark.parametrize("seed", range(12))
def test_an_extreme_row_that_prevents_separation_is_not_ignored(seed):
    """Without row 2, the dummy would run off to fit row 1, but row 0 holds it back."""
    rng = np.random.default_rng(seed)
    t = rng.normal(size=24)
    y = np.r_[1, 0, 1, rng.logistic(size=21) < -t[3:]]
    x = np.column_stack([np.ones(24), np.r_[99999999, t[1:]], np.arange(24) < 3])
    with pytest.warns(JackknifeWarning, match="separation"):
        res = jackreg.jackknife(sm.GLM(y, x, families.Binomial()).fit(**TIGHT))
    # Row 0 pins the slope at zero, which leaves the constant to fit the other rows.
    constant, share = res.params_deleted[2, 0], y[3:].mean()
    assert np.isnan(constant) or constant == pytest.approx(np.log(share / (1 - share)), abs=1e-5)


def test_a_fit_that_overflowed_is_refused_with_the_extreme_row(data):
    stock = sm.Poisson(data["count"].to_numpy(), coded(data, "cubic")).fit(disp=0)
    with pytest.raises(JackknifeError, match="params are not finite.*Extreme values in row 0"):
        jackreg.jackknife(stock)


def test_a_fit_that_an_extreme_row_stopped_short_is_refused_with_that_row(data):
    y, x = data["hit"].to_numpy().copy(), sm.add_constant(data["x"].to_numpy())
    y[5], x[5, 1] = 1, 1e12
    with pytest.raises(JackknifeError, match="not converged.*Extreme values in row 5"):
        jackreg.jackknife(sm.GLM(y, x, families.Binomial()).fit(tol=1e-4))


@pytest.mark.parametrize("kind", ["cubic", "two columns"])
@pytest.mark.parametrize("groups", [None, np.arange(N) % 8], ids=["rows", "groups"])
def test_rank_regression_matches_its_own_refits(data, kind, groups):
    table = pd.DataFrame(coded(data, kind)[:, 1:]).add_prefix("x")
    formula, table = "y ~ " + " + ".join(table.columns), table.assign(y=data["y"])
    res = jackreg.rank_regression(formula, table).fit(groups=groups)
    units = np.arange(N) if groups is None else groups
    deleted = [
        jackreg.rank_regression(formula, table[units != g]).fit().params for g in np.unique(units)
    ]
    close(res.params_deleted.iloc[0], deleted[0], 1e-8)
    close(res.bse[1:], np.sqrt(np.diag(jackknife_cov(deleted)))[1:], 1e-5)
    literal = np.sqrt(jackknife_cov(deleted)[0, 0])
    assert literal / 3 < res.bse["Intercept"] < 3 * literal
