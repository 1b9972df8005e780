"""RLM against the user's own call, repeated by statsmodels without each unit."""

import inspect
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from oracles import close, jackknife_cov

import jackreg
from jackreg import JackknifeError, JackknifeWarning

norms = sm.robust.norms
needs_start_scale = pytest.mark.skipif(
    "start_scale" not in inspect.signature(sm.RLM.fit).parameters, reason="new in statsmodels 0.15"
)
STACKLOSS = sm.datasets.stackloss.load_pandas()
Y, X = STACKLOSS.endog, sm.add_constant(STACKLOSS.exog)
START = np.array([-37.0, 0.8, 0.5, -0.07])
CALLS = [
    {},
    {"update_scale": False},
    {"scale_est": sm.robust.scale.HuberScale()},
    {"scale_est": sm.robust.scale.HuberScale(d=1.5), "update_scale": False},
    {"conv": "coefs"},
    {"conv": "weights"},
    {"conv": "sresid"},
    {"start_params": START},
    {"start_params": START, "update_scale": False},
    {"conv": "coefs", "tol": 1e-12, "maxiter": 2000, "update_scale": False},
    pytest.param({"start_scale": 1.5, "update_scale": False}, marks=needs_start_scale),
    pytest.param({"start_scale": 1.0}, marks=needs_start_scale),
]


def literal(y, x, norm, call, groups=None):
    units = np.arange(len(y)) if groups is None else groups
    return [sm.RLM(y[units != g], x[units != g], norm).fit(**call).params for g in np.unique(units)]


@pytest.mark.parametrize("norm", [norms.HuberT(), norms.TukeyBiweight(), norms.AndrewWave()])
@pytest.mark.parametrize("call", CALLS, ids=lambda call: "-".join(call))
def test_deletions_repeat_the_call(norm, call):
    res = jackreg.jackknife(sm.RLM(Y, X, norm).fit(**call))
    close(res.params_deleted, literal(Y, X, norm, call), 1e-6)


def test_tukeys_biweight_on_the_stack_loss_data():
    res = jackreg.jackknife(sm.RLM(Y, X, norms.TukeyBiweight()).fit())
    assert res.bse["WATERTEMP"].round(3) == 0.665


@needs_start_scale
@pytest.mark.parametrize("update_scale", [True, False])
def test_a_held_scale_is_recognised_where_no_row_is_downweighted(update_scale):
    rng, call = np.random.default_rng(5), {"update_scale": update_scale}
    x, y = sm.add_constant(rng.normal(size=12)), rng.uniform(size=12)
    stock = sm.RLM(y, x).fit(**call)
    assert (stock.weights == 1).all()
    close(jackreg.jackknife(stock).params_deleted, literal(y, x, norms.HuberT(), call), 1e-6)


def test_the_call_outlives_saving_and_a_change_of_units():
    call, groups = {"start_params": START, "update_scale": False}, np.arange(21) % 7
    res = jackreg.jackknife(sm.RLM(Y, X, norms.Hampel()).fit(**call))
    expected = jackknife_cov(literal(Y, X, norms.Hampel(), call, groups))
    close(pickle.loads(pickle.dumps(res)).cov_jackknife(groups=groups), expected, 1e-6)
    close(jackreg.cov_jackknife(res, groups=groups, n_jobs=2), expected, 1e-6)


def test_a_large_response_that_stops_the_default_call_early_stops_the_refits_too():
    stock = sm.RLM(Y * 1e6, X).fit()
    assert stock.fit_history["iteration"] == 2
    with pytest.warns(JackknifeWarning, match="has not converged: it stopped after 2"):
        res = jackreg.jackknife(stock)
    close(res.params_deleted, literal(Y * 1e6, X, norms.HuberT(), {}), 1e-8)


def with_code(code):
    return Y.astype(float).where(Y.index != 9, code)


@pytest.mark.parametrize("code", [9999999999, 1e15, 9.96921e36, -3.4e38])
def test_a_fit_that_a_missing_value_code_stopped_is_told_the_converged_estimate(code):
    stock = sm.RLM(with_code(code), X).fit()
    right = sm.RLM(with_code(np.sign(code) * 1e4), X).fit(conv="coefs", maxiter=1000).params
    with pytest.warns(JackknifeWarning, match="has not converged.*extreme in row 9") as caught:
        res = jackreg.jackknife(stock)
    (said,) = [str(each.message) for each in caught]
    assert any(
        f"{name} at {stock.params[name]:.6g}, where the converged estimate is {value:.6g}" in said
        for name, value in right.items()
    )
    assert "has not converged" in str(res.summary())
    close(res.cov_params(), jackknife_cov(literal(with_code(code), X, norms.HuberT(), {})), 1e-6)


def test_the_remedy_for_an_early_stop_works():
    remedy = {"conv": "coefs", "maxiter": 1000}
    res = jackreg.jackknife(sm.RLM(with_code(9999999999), X).fit(**remedy))
    close(res.params_deleted, literal(with_code(1e4), X, norms.HuberT(), remedy), 1e-6)


def test_a_fit_that_stopped_on_its_way_to_an_exact_one_has_not_converged():
    x = sm.add_constant(np.arange(20.0))
    y = np.where(x[:, 1] == 7, 1e15, x @ [1, 2])
    with pytest.warns(JackknifeWarning) as caught:
        jackreg.jackknife(sm.RLM(y, x).fit())
    assert "has not converged" in str(caught[0].message)


@pytest.mark.parametrize("call", [{"maxiter": 2}, {"maxiter": 4}, {"tol": 1}])
def test_a_fit_that_was_cut_short_is_refused_with_a_remedy_that_works(call):
    with pytest.raises(JackknifeError, match="maxiter or tol.*conv='coefs' and maxiter=1000"):
        jackreg.jackknife(sm.RLM(Y, X).fit(**call))
    remedy = {"conv": "coefs", "maxiter": 1000}
    res = jackreg.jackknife(sm.RLM(Y, X).fit(**remedy))
    close(res.params_deleted, literal(Y, X, norms.HuberT(), remedy), 1e-6)


def test_a_fit_that_nearly_converged_draws_a_warning():
    with pytest.warns(JackknifeWarning, match="a little short of convergence"):
        jackreg.jackknife(sm.RLM(Y, X).fit(maxiter=8))


@needs_start_scale
def test_a_scale_function_is_refused_by_name():
    with pytest.raises(JackknifeError, match="scale_est=.*not supported"):
        jackreg.jackknife(sm.RLM(Y, X).fit(scale_est=lambda resid: np.abs(resid).mean()))


@pytest.mark.filterwarnings("ignore:Estimated scale is 0", "ignore::RuntimeWarning:statsmodels")
@pytest.mark.parametrize("norm", [norms.HuberT(), norms.TukeyBiweight()])
@pytest.mark.parametrize("line", [(1, 2), (0.1, np.pi), (5, 0), (0, 0)])
@pytest.mark.parametrize("outliers", [0, 2])
def test_an_exact_fit_is_reported_as_exact(norm, line, outliers):
    x = sm.add_constant(np.arange(20.0))
    y = x @ line
    y[[7, 12][:outliers]] += 9
    with pytest.warns(JackknifeWarning) as caught:
        res = jackreg.jackknife(sm.RLM(y, x, norm).fit())
    said = " ".join(str(each.message) for each in caught)
    assert "The RLM fit is exact" in said
    assert "convergence" not in said
    assert np.isnan(res.pvalues).all()
    close(res.params_deleted, np.tile(line, (20, 1)), atol=1e-9)


def test_a_level_whose_rows_are_all_rejected_is_reported():
    rng = np.random.default_rng(1)
    x = np.column_stack([np.ones(30), rng.normal(size=30), np.arange(30) < 3])
    y = x[:, 1] + rng.normal(size=30) + np.r_[50, 50, 90, np.zeros(27)]
    stock = sm.RLM(y, x, norms.TukeyBiweight()).fit()
    with pytest.warns(JackknifeWarning, match="loses rank.* of x2 is NaN"):
        res = jackreg.jackknife(stock)
    close(res.params_deleted[:, 1], np.array(literal(y, x, norms.TukeyBiweight(), {}))[:, 1], 1e-6)
