"""Every route to a jackknife gives one answer, whatever the order and container of the data."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from designs import designs
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import close, frame

import jackreg

FORMULA = "invest ~ value + capital"
GROUPED = st.sampled_from(["jk-balanced", "jk-adjusted"])
rank_warnings_expected = pytest.mark.filterwarnings(
    "ignore:.*(loses rank|rank-deficient|Several rows)"
)


@pytest.fixture(scope="module")
def firms():
    return sm.datasets.grunfeld.load_pandas().data


def clustered(model, codes):
    return model.fit(cov_type="cluster", cov_kwds={"groups": codes})


def test_a_switch_of_type_keeps_the_groups(firms):
    res = jackreg.ols(FORMULA, firms).fit(cov_kwds={"groups": "firm"})
    own = clustered(jackreg.ols(FORMULA, firms), firms["firm"].factorize()[0])
    for other in (
        res.get_robustcov_results("jk-adjusted"),
        jackreg.jackknife(res, "jk-adjusted"),
        own.get_robustcov_results("jk-adjusted"),
        pickle.loads(pickle.dumps(res)).get_robustcov_results("jk-adjusted"),
    ):
        assert other.pvalues["capital"] == pytest.approx(0.1922, abs=5e-5)
    rows = jackreg.ols(FORMULA, firms).fit().bse
    close(res.get_robustcov_results("jk-balanced", groups=None).bse, rows)
    close(jackreg.jackknife(res, groups=None).bse, rows)


def test_clusters_that_are_handed_over_become_the_groups(firms):
    fit = clustered(smf.ols(FORMULA, firms), firms["firm"].factorize()[0])
    assert jackreg.jackknife(fit).bse["capital"] == pytest.approx(0.1457, abs=5e-5)
    close(jackreg.cov_jackknife(fit), jackreg.cov_jackknife(fit, groups="firm"))
    assert jackreg.jackknife(fit, groups=None).bse["capital"] == pytest.approx(0.0581, abs=5e-5)
    with pytest.warns(jackreg.JackknifeWarning, match="ignores this fit's groups"):
        jackreg.jackknife(fit, "jk-weighted")


def test_a_clustered_glm_keeps_its_groups():
    data = frame(60).assign(count=lambda d: np.floor(d["w"] * 2))
    fit = clustered(smf.glm("count ~ z", data, family=sm.families.Poisson()), data["g"])
    res = jackreg.jackknife(fit)
    close(res.bse, jackreg.jackknife(fit, groups="g").bse)
    close(res.get_robustcov_results("jk-balanced").bse, res.bse)


@pytest.mark.parametrize("kind", ["HAC", "hac-panel", "hac-groupsum"])
@pytest.mark.parametrize("ols", [smf.ols, jackreg.ols])
def test_dependent_rows_draw_a_warning(firms, kind, ols):
    firm, year = firms["firm"].factorize()[0], firms["year"].factorize()[0]
    cov_type, options = {
        "HAC": ("HAC", {"maxlags": 2}),
        "hac-panel": ("hac-panel", {"maxlags": 2, "groups": firm}),
        "hac-groupsum": ("hac-groupsum", {"maxlags": 2, "time": year}),
    }[kind]
    fit = ols(FORMULA, firms).fit(cov_type=cov_type, cov_kwds=options)
    with pytest.warns(jackreg.JackknifeWarning, match="as if they were independent"):
        jackreg.jackknife(fit)
    assert jackreg.jackknife(fit, groups="firm").bse["capital"] == pytest.approx(0.1457, abs=5e-5)


def as_frame(design):
    names = [f"x{j}" for j in range(design.x.shape[1])]
    data = pd.DataFrame(design.x, columns=names).assign(y=design.y, w=design.weights)
    data["g"] = np.arange(len(data)) if design.groups is None else design.groups
    return data, "y ~ 0 + " + " + ".join(names), None if design.groups is None else "g"


def fit(formula, data, cov_type, groups):
    return jackreg.wls(formula, data, weights="w").fit(
        cov_type=cov_type, cov_kwds={"groups": groups}
    )


@rank_warnings_expected
@given(designs(largest=3), GROUPED)
def test_every_route_gives_one_answer(design, cov_type):
    data, formula, groups = as_frame(design)
    res, start = fit(formula, data, cov_type, groups), fit(formula, data, "jk-balanced", groups)
    assume(np.isfinite(start.bse["x1"]))
    stock = smf.wls(formula, data, weights=data["w"]).fit()
    saved = pickle.loads(pickle.dumps(start))
    for other in (
        jackreg.jackknife(stock, cov_type, groups=groups),
        jackreg.jackknife(start, cov_type),
        start.get_robustcov_results(cov_type),
        saved.get_robustcov_results(cov_type),
        pickle.loads(pickle.dumps(res)),
    ):
        assert_allclose(other.bse, res.bse, 1e-9)
        assert_allclose(other.pvalues, res.pvalues, 1e-5)
    for cov in (
        start.cov_jackknife(cov_type),
        jackreg.cov_jackknife(stock, cov_type, groups=groups),
    ):
        assert_allclose(np.diag(cov) ** 0.5, res.bse, 1e-9)
    slope = start.nonlinear(lambda b: b["x1"], cov_type)
    assert_allclose([slope.bse, slope.pvalues], [res.bse["x1"], res.pvalues["x1"]], 1e-6)


@rank_warnings_expected
@given(designs(largest=7), GROUPED, st.integers(0, 99))
def test_order_index_and_scale_change_nothing(design, cov_type, seed):
    data, formula, groups = as_frame(design)
    res, rng = fit(formula, data, cov_type, groups), np.random.default_rng(seed)
    names = list(rng.permutation(res.params.index))
    scales = pd.Series(10.0 ** rng.integers(-6, 7, len(names)), names)
    other = data.assign(**(data[names] * scales)).sample(frac=1, random_state=seed)
    other.index = rng.integers(4, size=len(other))
    moved = fit("y ~ 0 + " + " + ".join(names), other, cov_type, groups)
    # A Moore-Penrose value depends on the scale, by its definition.
    kept = res.params.index[np.isfinite(np.diag(res.cov_jackknife("jk-balanced")))]
    assert_allclose((moved.bse * scales)[kept], res.bse[kept], 1e-5)
    assert_allclose(moved.pvalues[kept], res.pvalues[kept], 1e-4, 1e-9)
    assert moved.bse.isna()[res.params.index].equals(res.bse.isna())


@rank_warnings_expected
@given(designs(), GROUPED)
def test_arrays_pandas_and_polars_agree(design, cov_type):
    polars = pytest.importorskip("polars")
    data, formula, groups = as_frame(design)
    res = fit(formula, data, cov_type, groups)
    arrays = jackreg.WLS(design.y, design.x, design.weights)
    assert_allclose(arrays.fit(cov_type=cov_type, cov_kwds={"groups": design.groups}).bse, res.bse)
    assert_allclose(
        fit(formula, polars.DataFrame(data.to_dict("list")), cov_type, groups).bse, res.bse
    )


@rank_warnings_expected
@settings(max_examples=max(settings().max_examples // 5, 8))
@given(designs(largest=7), GROUPED, st.booleans())
def test_dask_agrees_in_any_order(design, cov_type, shuffled):
    dd, dask = pytest.importorskip("dask.dataframe"), pytest.importorskip("dask")
    data, formula, groups = as_frame(design)
    res, parts = fit(formula, data, cov_type, groups), dd.from_pandas(data, 3)
    with dask.config.set(scheduler="sync"):
        other = fit(formula, parts.shuffle("g") if shuffled else parts, cov_type, groups)
        assert_allclose(other.bse, res.bse, 1e-5)
        assert_allclose(other.pvalues, res.pvalues, 1e-4, 1e-9)


def test_a_shuffled_dask_frame_with_an_extreme_row():
    dd, rng = pytest.importorskip("dask.dataframe"), np.random.default_rng(0)
    y, x = rng.normal(size=400), rng.normal(size=400)
    data = pd.DataFrame({"y": y, "x": x, "g": rng.integers(0, 40, 400)})
    data.loc[7, "x"] = 999
    res = jackreg.ols("y ~ x", dd.from_pandas(data, 8).shuffle("g")).fit()
    assert res.bse["x"] == pytest.approx(0.0811, abs=5e-5)
    expected = jackreg.ols("y ~ x", data).fit()
    close(res.params_deleted.compute().sort_index(), expected.params_deleted)
    indexed = jackreg.ols("y ~ x", dd.from_pandas(data, 8).set_index("g"))
    close(indexed.fit(cov_kwds={"groups": "g"}).bse, jackreg.jackknife(expected, groups="g").bse)


@pytest.mark.parametrize("stock_type", ["HC1", "nonrobust", "cluster"])
def test_groups_outlast_a_stock_covariance(firms, stock_type):
    res = jackreg.ols(FORMULA, firms).fit(cov_kwds={"groups": "firm"})
    stock = res.get_robustcov_results(stock_type)
    for back in (stock.get_robustcov_results("jk-balanced"), jackreg.jackknife(stock)):
        close(back.bse, res.bse)


def test_clusters_that_were_overwritten_are_refused(firms):
    codes = firms["firm"].factorize()[0]
    fit = clustered(smf.ols(FORMULA, firms), codes)
    codes[:] = np.arange(220) % 11
    with pytest.raises(jackreg.JackknifeError, match="cluster labels.* have changed"):
        jackreg.jackknife(fit)


@pytest.mark.parametrize("kind", ["wls", "logit", "poisson", "gamma", "dummies"])
def test_unchanged_clusters_are_accepted(kind):
    data = frame(120, groups=12).assign(high=lambda d: 1 * (d["w"] > 1.5))
    model = {
        "wls": lambda: smf.wls("y ~ x", data, weights=data["w"]),
        "logit": lambda: smf.logit("high ~ z", data),
        "poisson": lambda: smf.poisson("high ~ z", data, exposure=data["x"] + 1),
        "gamma": lambda: smf.glm("w ~ z", data, family=sm.families.Gamma(sm.families.links.Log())),
        "dummies": lambda: smf.ols("y ~ x + f", data),
    }[kind]()
    fit = clustered(model, data["g"])
    close(jackreg.jackknife(fit).bse, jackreg.jackknife(fit, groups="g").bse)
