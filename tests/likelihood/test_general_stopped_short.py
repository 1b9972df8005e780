"""A fit that is a little off the maximum is accepted, and any other gets advice that works."""

import ast
import re

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from general_cases import DATA, DIAGONAL, FITS, TIGHT, design, fitted, flat, quiet, structures
from oracles import close
from statsmodels.miscmodels.ordinal_model import OrderedModel

import jackreg
from jackreg import JackknifeError, JackknifeWarning
from jackreg.core.likelihood.estimator import quietly
from jackreg.models.likelihood import checks as fit_record
from jackreg.models.likelihood import estimators

SHORT = "stopped a little short of convergence, with .* where the converged estimate is"


def fit(model, **options):
    return quiet(lambda _: model.fit(**options), None)


def advised(message):
    """The options that a message tells the user to fit with."""
    pairs = re.findall(r"(\w+)=('\w+'|[\de-]+)", str(message).partition("it with ")[2])
    assert pairs
    return {name: ast.literal_eval(value) for name, value in pairs}


def small_intercepts(seed):
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(20), 5), rng.normal(size=100)
    y = x + 0.2 * rng.normal(size=20)[g] + rng.normal(size=100)
    return sm.MixedLM(y, sm.add_constant(x), g)


@pytest.mark.filterwarnings("ignore:Deleting group")
@pytest.mark.parametrize("seed", [19, 22, 25, 31, 34])
def test_default_mixed_fits_have_the_errors_of_the_converged_fit(seed):
    model = small_intercepts(seed)
    stock = fit(model)
    with pytest.warns(JackknifeWarning, match=SHORT) as caught:
        res = jackreg.jackknife(stock, groups=5)
    message = str(caught[0].message)
    assert f"{stock.params[-1]:.6g}" in message
    assert "stopped a little short" in str(res.summary())
    close(res.params, stock.params, 0)
    close(res.bse_fe, jackreg.jackknife(fit(model, **advised(message)), groups=5).bse_fe, 1e-6)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (OrderedModel.from_formula("grade ~ x + z", DATA), {"maxiter": 9}),
        (smf.negativebinomial("count ~ x", DATA), {"maxiter": 1, "start_params": [0, 0, 1]}),
        (smf.gee("y ~ x", "g", DATA, cov_struct=structures.Exchangeable()), {"maxiter": 1}),
        (smf.mixedlm("y ~ x", DATA, groups="g", re_formula="~ x"), {"maxiter": 1, "method": "nm"}),
        (
            smf.mixedlm("y ~ x + z", DATA, groups="g", re_formula="~ x"),
            {"gtol": 10, "free": DIAGONAL},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*holds it fixed")
def test_the_advice_for_a_refused_fit_works(model, options):
    with pytest.raises(JackknifeError, match="has not converged") as error:
        jackreg.jackknife(fit(model, **options), groups="big")
    options = options | {"maxiter": 5000} | advised(error.value)
    res = jackreg.jackknife(fit(model, **options), groups="big")
    assert np.isfinite(res.bse).all()


def test_a_likelihood_that_stopped_short():
    model = OrderedModel.from_formula("grade ~ x + z", DATA)
    best = fit(model, **TIGHT)
    near = fit(model, start_params=best.params + 0.1 * best.bse, **TIGHT | {"gtol": 1})
    with pytest.warns(JackknifeWarning, match=f"{SHORT}.*method='bfgs'"):
        res = jackreg.jackknife(near, groups="big")
    close(res.bse, jackreg.jackknife(best, groups="big").bse, 1e-6)


def test_a_bound_near_the_maximum_is_refused():
    model = OrderedModel.from_formula("grade ~ x + z", DATA)
    best = fit(model, **TIGHT)
    bounds = [(None, best.params["x"] - 0.1 * best.bse["x"])] + [(None, None)] * 3
    with pytest.raises(JackknifeError, match="The fit was constrained"):
        jackreg.jackknife(fit(model, method="lbfgs", bounds=bounds, disp=0), groups="big")


@pytest.mark.parametrize("name", FITS)
def test_unchanged_data_are_known_as_such(name):
    stock = getattr(fitted(name), "_results", fitted(name))
    with quietly():
        refitter = estimators.refitter(
            stock.model, flat(stock.params), estimators.settings_of(stock)
        )
        assert fit_record.has_same_data(stock, refitter.estimator)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: sm.NegativeBinomial(DATA["count"].to_numpy(), x),
        lambda x: sm.MixedLM(DATA["y"].to_numpy(), x, DATA["g"].to_numpy()),
        lambda x: sm.GEE(DATA["y"].to_numpy(), x, DATA["g"].to_numpy()),
        lambda x: sm.QuantReg(DATA["y"].to_numpy(), x),
        lambda x: sm.PHReg(DATA["time"].to_numpy(), x[:, 1:], missing="none"),
        lambda x: sm.ConditionalLogit(DATA["hit"].to_numpy(), x[:, 1:], groups=DATA["g"].values),
    ],
)
def test_a_small_change_of_the_data_is_refused(build):
    x = design(DATA, "x").to_numpy(copy=True)
    stock = fit(build(x))
    x[:, 1] *= 1.03
    with pytest.raises(JackknifeError, match="have changed since the fit"):
        jackreg.jackknife(stock, groups=6)


@pytest.mark.parametrize("level", [0, 12])
def test_a_quantile_that_ties_hold_in_place(level):
    data = DATA.assign(y=level + np.round(DATA["z"] / 2))
    with pytest.warns(JackknifeWarning, match="ties hold it in place"):
        res = jackreg.jackknife(fit(smf.quantreg("y ~ x + hit", data)))
    assert not res.bse.any()
    assert res.pvalues.isna().all()


def test_a_covariance_that_free_holds_at_zero():
    res = jackreg.jackknife(fitted("MixedLM diagonal"), groups="big")
    assert "g x x Cov is degenerate (zero), because the fit's free=" in res.cov_kwds["description"]
    assert "ties" not in str(res.summary())


NARROW = DATA.assign(
    narrow=np.random.default_rng(0).binomial(10, 0.6, len(DATA)) * (DATA["t"] > 0),
    positive=DATA["count"] + 1,
    rare=1.0 * ((DATA["level"] == 0) & (DATA["died"] == 0) & (DATA["zeros"] == 0)),
)
ZINB = sm.ZeroInflatedNegativeBinomialP


@pytest.mark.parametrize(
    ("model", "ending"),
    [
        (smf.mnlogit("level ~ rare", NARROW), "perfectly, or merge levels."),
        (smf.phreg("time ~ rare", NARROW, status="died"), "perfectly, or merge levels."),
        (ZINB.from_formula("zeros ~ rare", NARROW), "perfectly, or merge levels."),
        (ZINB.from_formula("narrow ~ x", NARROW), "If alpha is zero, fit ZeroInflatedPoisson."),
        (ZINB.from_formula("positive ~ x", NARROW), "no excess zeros, fit NegativeBinomialP."),
    ],
)
def test_an_undetermined_parameter_gets_the_advice_for_its_own_model(model, ending):
    options = {"method": "bfgs", "maxiter": 500}
    if model.endog_names == "narrow":  # Unbounded, statsmodels runs off to a negative alpha.
        bounds = [(None, None)] * 3 + [(1e-4, None)]
        options = {"method": "lbfgs", "start_params": [-1.4, 1.8, 0, 0.01], "bounds": bounds}
    stock = fit(model, disp=0, **options)
    with pytest.raises(JackknifeError, match=f"does not determine.*{ending}$") as error:
        jackreg.jackknife(stock)
    assert "fit Poisson" not in str(error.value)


@pytest.mark.parametrize(
    "build",
    [
        lambda d, terms: smf.mnlogit(f"level ~ {terms}", d),
        lambda d, terms: ZINB.from_formula(f"zeros ~ {terms}", d),
    ],
)
def test_the_other_parameters_keep_their_limits_beside_an_infinite_one(build):
    options = {"method": "bfgs", "gtol": 1e-9, "maxiter": 2000, "disp": 0}
    with pytest.warns(JackknifeWarning, match="separation.*rare is infinite"):
        res = jackreg.jackknife(fit(build(NARROW, "x + rare"), **options), groups="big")
    others = fit(build(NARROW[NARROW["rare"] == 0], "x"), **options)
    expected = jackreg.jackknife(others, groups="big").params_deleted
    np.testing.assert_allclose(res.params_deleted[expected.columns], expected, atol=1e-4)
