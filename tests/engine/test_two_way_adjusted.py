"""The adjusted interval of two-way groups, against the three of which it is the widest."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracles import close
from scipy import stats
from two_way_oracles import BOTH, crossed

import jackreg

FITS = {
    "ols": lambda d, *a, **k: jackreg.ols("y ~ x + z", d).fit(*a, **k),
    "absorbed": lambda d, *a, **k: jackreg.wls("y ~ x + z", d, weights="w", absorb="plant").fit(
        *a, **k
    ),
    "iv": lambda d, *a, **k: jackreg.iv(
        "y ~ x + z", d.assign(v=d["x"] + d["w"] / 20), endogenous="x", instruments="v"
    ).fit(*a, **k),
    "glm": lambda d, *a, **k: jackreg.jackknife(
        smf.glm("count ~ x + z", d, family=sm.families.Poisson()).fit(), *a, **k
    ),
    "cox": lambda d, *a, **k: jackreg.jackknife(
        smf.phreg("w ~ x + z", d, status="d").fit(), *a, **k
    ),
}


def with_three(name, seed):
    fit, data = FITS[name], crossed(seed=seed, firms=9, years=7)
    three = [
        fit(data, "jk-balanced", groups=BOTH),
        *(fit(data, "jk-adjusted", groups=g) for g in BOTH),
    ]
    return fit(data, "jk-adjusted", groups=BOTH), three


def check(read_limits, read_pvalues, result, three):
    for alpha in (0.05, 0.3):
        limits = np.array([read_limits(each, alpha) for each in three])
        widest = np.stack([limits[..., 0].min(axis=0), limits[..., 1].max(axis=0)], axis=-1)
        close(np.asarray(read_limits(result, alpha)), widest, 1e-6)
    close(
        np.asarray(read_pvalues(result)),
        np.max([read_pvalues(each) for each in three], axis=0),
        1e-6,
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", FITS)
def test_the_widest_interval_and_the_largest_p_value(name, seed):
    result, three = with_three(name, seed)
    check(lambda r, a: r.conf_int(a), lambda r: r.pvalues, result, three)
    for text in ("x + z", "z = 1"):
        check(
            lambda r, a, t=text: r.t_test(t).conf_int(a),
            lambda r, t=text: r.t_test(t).pvalue,
            result,
            three,
        )
    close(result.f_test("x, z").pvalue, max(each.f_test("x, z").pvalue for each in three))
    widest = np.argmax([np.ptp(each.conf_int(), axis=1) for each in three], axis=0)
    for member in ("bse", "df"):
        values = np.array([getattr(each, member) for each in three])
        close(np.asarray(getattr(result, member)), values[widest, np.arange(len(widest))])
    frame = result.summary_frame()
    close(
        frame["p_value"].to_numpy(),
        2 * stats.t.sf(frame["scale"] * frame["statistic"].abs(), frame["df"]),
    )
    assert "widest of three" in " ".join(str(result.summary()).split())


def test_functions_and_marginal_effects():
    result, three = with_three("glm", 0)
    functions = [
        each.nonlinear(lambda b: [b["x"] / b["z"], np.exp(b["x"])]) for each in (result, *three)
    ]
    check(lambda r, a: r.conf_int(a), lambda r: r.pvalues, functions[0], functions[1:])
    assert "adjusted" in str(functions[0].summary())
    check(
        lambda r, a: r.get_margeff().conf_int(a), lambda r: r.get_margeff().pvalues, result, three
    )
    row = {"x": [1.0], "z": [0.0]}
    widths = [np.ptp(each.get_prediction(row).conf_int()) for each in three]
    close(np.ptp(result.get_prediction(row).conf_int()), max(widths))


@pytest.mark.parametrize("name", ["ols", "glm", "cox"])
def test_saving_and_removing_the_data(name):
    result, three = with_three(name, 1)
    close(three[0].df_adjusted, result.df_adjusted)
    loaded = pickle.loads(pickle.dumps(result))
    close(loaded.t_test("x - z").pvalue, result.t_test("x - z").pvalue)
    loaded.remove_data()
    close(loaded.t_test("x - z").pvalue, result.t_test("x - z").pvalue)
    close(loaded.conf_int(0.2), result.conf_int(0.2))
