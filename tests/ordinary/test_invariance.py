"""No answer depends on the units of the data, on rounding among ties, or on what came before."""

import random

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from every_fit import EVERY_FIT, FRAME, fresh
from general_cases import TIGHT, quiet
from oracles import close
from panels import SMALL_PANEL as D
from statsmodels.base import _penalties
from statsmodels.regression.mixed_linear_model import MixedLMParams

import jackreg

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")

SCALES = [1e-6, 1e-3, 1e3, 1e6, 1e10]
families, structures = sm.families, sm.cov_struct
LOG, CLOSELY = families.links.Log(), {"tol": 1e-12, "tol_criterion": "params"}
DATA = D.assign(flow=np.exp(D["x"] + D["y"]), hit=1 * (D["c"] > 2))


def glm(formula, family, **columns):
    def fit(d):
        options = {name: d[column] for name, column in columns.items()}
        return smf.glm(formula, d, family=family, **options).fit(**CLOSELY)

    return fit


def gee(formula, family, **columns):
    def fit(d):
        options = {name: d[column] for name, column in columns.items()}
        model = smf.gee(
            formula, "id", d, family=family, cov_struct=structures.Exchangeable(), **options
        )
        return model.fit(maxiter=40, ctol=0)

    return fit


#: The column that is rescaled, and a fit whose t statistic of x must not change.
RESCALED = {
    "flows, Poisson GLM": ("flow", glm("flow ~ x", families.Poisson())),
    "flows, Poisson": ("flow", lambda d: smf.poisson("flow ~ x", d).fit(disp=0, maxiter=200)),
    "flows, Gamma": ("flow", glm("flow ~ x", families.Gamma(LOG))),
    "flows, Tweedie": ("flow", glm("flow ~ x", families.Tweedie(LOG, var_power=1.5))),
    "flows, Gaussian": ("flow", glm("flow ~ x", families.Gaussian(LOG))),
    "flows, GEE": ("flow", gee("flow ~ x", families.Poisson())),
    "counts, Poisson GLM": ("c", glm("c ~ x + C(t)", families.Poisson())),
    "exposure": ("w", glm("c ~ x", families.Poisson(), exposure="w")),
    "weights, Poisson": ("w", glm("c ~ x", families.Poisson(), var_weights="w")),
    "weights, binomial": ("w", glm("hit ~ x", families.Binomial(), var_weights="w")),
    "weights, Gamma": ("w", glm("flow ~ x", families.Gamma(LOG), var_weights="w")),
    "weights, GEE": ("w", gee("hit ~ x", families.Binomial(), weights="w")),
    "weights, WLS": ("w", lambda d: smf.wls("y ~ x", d, weights=d["w"]).fit()),
    "weights, absorbed": ("w", lambda d: jackreg.wls("y ~ x", d, weights="w", absorb="t").fit()),
    "response, RLM": ("y", lambda d: smf.rlm("y ~ x", d).fit(conv="weights", tol=1e-12)),
    "response, GEE": ("y", gee("y ~ x", families.Gaussian())),
    "response, mixed": (
        "flow",
        lambda d: smf.mixedlm(
            "flow ~ x + C(t)", d.eval("flow = flow * (1 + 30 * (id > 9))"), groups="id"
        ).fit(gtol=1e-9),
    ),
    "times, Cox": ("flow", lambda d: smf.phreg("flow ~ x", d, status="hit").fit()),
    "response, iv": (
        "y",
        lambda d: jackreg.iv("y ~ x", d, endogenous="x", instruments="q", weights="w").fit(),
    ),
}


@pytest.mark.parametrize("name", RESCALED)
@pytest.mark.parametrize("options", [{"groups": "id"}, {}])
def test_counts_flows_and_weights_of_any_size(name, options):
    column, fit = RESCALED[name]
    expected = jackreg.jackknife(quiet(fit, DATA), **options).tvalues["x"]
    for scale in SCALES:
        scaled = quiet(fit, DATA.assign(**{column: DATA[column] * scale}))
        close(jackreg.jackknife(scaled, **options).tvalues["x"], expected, 1e-5)


# With counts of 1e10 statsmodels' own fit may truly stop short, and the refits must not.
@pytest.mark.filterwarnings("ignore:The NegativeBinomialP fit stopped a little short")
@pytest.mark.parametrize("mean", [1e1, 1e4, 1e7, 1e10])
@pytest.mark.parametrize("model", [sm.NegativeBinomial, sm.NegativeBinomialP])
def test_overdispersed_counts_of_any_size(model, mean):
    rng, arm = np.random.default_rng(0), np.arange(200) % 2
    y = np.round(mean * rng.gamma(2, 0.5, 200) * (1 + arm)) + 1
    start = [np.log(y[arm == 0].mean()), np.log(y[arm == 1].mean() / y[arm == 0].mean()), 0.5]
    fit = quiet(lambda _: model(y, sm.add_constant(arm)).fit(start, **TIGHT), None)
    groups = np.arange(200) // 10
    means = [[y[(groups != g) & (arm == a)].mean() for a in (0, 1)] for g in range(20)]
    deleted = jackreg.jackknife(fit, groups=groups).params_deleted
    close(deleted[:, 1], np.diff(np.log(means))[:, 0], 1e-5)


UNITS = [100, 0.1, 3e-7, 1e10]
TIED = pd.DataFrame({"y": 1.0 * (np.arange(20) < 3), "arm": np.arange(20) % 2})
SYMMETRIC = pd.DataFrame({"y": np.repeat([-2.0, -1, 0, 1, 2], 4), "arm": np.arange(20) % 2})


@pytest.mark.parametrize("unit", [1, *UNITS])
def test_the_bca_interval_of_a_proportion(unit):
    fit = jackreg.ols("y ~ 1", TIED * unit).fit()
    close(fit.bootstrap(4000, rng=0).conf_int(method="bca") / unit, [[0.05, 0.35]])
    centred = jackreg.jackknife_after_bootstrap(
        unit * (TIED["y"] - 0.15), np.mean, n_resamples=4000, rng=0
    )
    close(np.ravel(centred.conf_int(method="bca")) / unit, [-0.1, 0.2])


@pytest.mark.filterwarnings("ignore::jackreg.JackknifeWarning")
@pytest.mark.parametrize("data", [TIED, SYMMETRIC])
@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ arm"])
def test_rounding_decides_no_tie(data, formula):
    def answers(unit):
        res = jackreg.ols(formula, data.assign(y=data["y"] * unit)).fit()
        drawn = res.bootstrap(300, rng=0)
        found = [
            drawn.conf_int(0.2, method) / unit for method in ("percentile", "bca", "studentized")
        ]
        for method in ("trimmed", "trimmed-rows", "m-estimate"):
            robust = res.fit_robust(method)
            found += [robust.params / unit, robust.bse / unit, 1.0 * robust.trimmed]
        found.append([int(row[0]) for row in res.summary().tables[-1].data[1:]])
        return [np.ravel(each).astype(float) for each in found]

    expected = answers(1)
    for unit in UNITS:
        for number, (ours, theirs) in enumerate(zip(answers(unit), expected, strict=True)):
            np.testing.assert_allclose(ours, theirs, 1e-8, 1e-10, err_msg=f"{number} at {unit}")


READINGS = [
    lambda r: r.pvalues,
    lambda r: r.conf_int(),
    lambda r: r.conf_int(1e-6),
    lambda r: r.df_adjusted,
    lambda r: r.f_pvalue,
    lambda r: r.t_test("treated + x").pvalue,
    lambda r: r.t_test("treated").pvalue,
    lambda r: r.get_prediction(pd.DataFrame({"x": np.arange(12), "treated": 1})).conf_int(),
    lambda r: float(r.summary().tables[1].data[2][3]),
]


def test_a_tiny_p_value_among_many_rows_in_any_order_of_reading():
    rng, treated = np.random.default_rng(0), 1 * (np.arange(50_000) < 100)
    data = pd.DataFrame({"x": rng.normal(size=50_000), "treated": treated})
    model = jackreg.ols("y ~ treated + x", data.assign(y=1.4 * treated + rng.normal(size=50_000)))
    expected = [read(model.fit(cov_type="jk-adjusted")) for read in READINGS]
    assert expected[0]["treated"] < 1e-20
    np.testing.assert_allclose(expected[0]["treated"], expected[6], 1e-6)
    for seed in range(6):
        res = model.fit(cov_type="jk-adjusted")
        for i in random.Random(seed).sample(range(len(READINGS)), len(READINGS)):
            np.testing.assert_allclose(READINGS[i](res), expected[i], 1e-9)


MEMBERS = ["bse", "pvalues", "params_deleted", "bias", "llf", "aic", "fvalue", "resid", "scale"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", EVERY_FIT)
def test_members_in_any_order_of_reading(name):
    def read(order, first):
        fit = fresh(name)
        res = jackreg.jackknife(fit, groups=FRAME["unit"].to_numpy())
        first(fit, res)
        return {m: np.asarray(getattr(res, m), float) for m in order if hasattr(res, m)}

    def others(fit, res):
        res.summary()
        res.cov_jackknife(groups=np.asarray(FRAME["unit"] % 4))
        if "GEE" not in name:  # statsmodels 0.14 cannot remove a GEE's data.
            _ = fit.tvalues
            fit.remove_data()

    forward, backward = read(MEMBERS, lambda *both: None), read(MEMBERS[::-1], others)
    for member, value in forward.items():
        np.testing.assert_allclose(backward[member], value, 1e-12, err_msg=member)


LATER = {
    "GEE": [{"ddof_scale": 0}, {"scale": "X2"}, {"scale": 3.0, "maxiter": 2}],
    "GEE naive": [{"ddof_scale": 0, "cov_type": "bias_reduced"}, {"scale": 3.0}],
    "MixedLM": [
        {"reml": False},
        {"fe_pen": "penalty"},
        {"free": MixedLMParams.from_components(np.ones(4), np.zeros((1, 1)))},
    ],
    "GLM": [{"scale": "X2"}, {"maxiter": 1}, {"method": "nm", "maxiter": 3}],
    "GLM Gamma": [{"scale": "dev"}],
    "RLM": [{"scale_est": sm.robust.HuberScale(), "cov": "H3"}, {"maxiter": 2}],
    "QuantReg": [{"q": 0.9}],
    "PHReg": [{"groups": FRAME["g"]}],
    "NegativeBinomial": [{"method": "newton", "disp": 0}, {"maxiter": 1, "disp": 0}],
    "HurdleCountModel": [{"maxiter": 1, "disp": 0}],
    "OLS": [{"method": "qr", "cov_type": "HC1"}],
}


@pytest.mark.filterwarnings("ignore::UserWarning:statsmodels")
@pytest.mark.parametrize(("name", "later"), [(k, each) for k, v in LATER.items() for each in v])
def test_a_later_fit_of_the_model_changes_nothing(name, later):
    def answers(res):
        kept = [res.qic(1.0), res.cov_struct.dep_params] if "GEE" in name else [res.scale]
        return [res.params_deleted, *kept, getattr(res, "llf", 0)]

    options = {} if name == "PHReg" else {"groups": FRAME["unit"].to_numpy()}
    fit = fresh(name)
    earlier, expected = jackreg.jackknife(fit, **options), jackreg.jackknife(fresh(name), **options)
    if "fe_pen" in later:
        later = {"fe_pen": _penalties.L2(weights=10.0)}
    quiet(lambda _: fit.model.fit(**later), None)
    for res in (earlier, jackreg.jackknife(fit, **options)):
        assert res.params_deleted.columns.equals(expected.params_deleted.columns)
        for ours, theirs in zip(answers(res), answers(expected), strict=True):
            close(ours, theirs, 1e-9)


@pytest.mark.parametrize(
    "structure", [structures.Exchangeable, lambda: structures.Stationary(2, grid=True)]
)
def test_an_earlier_gee_keeps_its_own_options(structure):
    def model():
        return smf.gee("hit ~ x", "id", DATA, family=families.Binomial(), cov_struct=structure())

    options, shared = {"ddof_scale": 0, "scale": "X2"}, model()
    first, odd = shared.fit(**options), shared.fit(ddof_scale=2.5)
    shared.fit()
    close(jackreg.jackknife(first).bse, jackreg.jackknife(model().fit(**options)).bse, 1e-9)
    if structure is structures.Exchangeable:
        with pytest.raises(jackreg.JackknifeError, match="fitted again since"):
            jackreg.jackknife(odd)
