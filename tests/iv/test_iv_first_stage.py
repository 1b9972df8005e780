"""The tests of the excluded instruments, against the first stage fitted as a regression."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from oracles import close, lstsq
from two_stage import Literal, instrumented, model_of, two_stage

import jackreg
from jackreg import JackknifeWarning

ROLES = ["d", "e"], ["x"], ["z1", "z2", "z3"]
NULL = "z1 = z2 = z3 = 0"


@pytest.mark.parametrize("absorbed", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "jk-balanced"},
        {"cov_type": "jk-weighted"},
        {"cov_type": "jk-adjusted"},
        {"cov_type": "jk-balanced", "groups": "g", "center": "estimate"},
        {"cov_type": "jk-adjusted", "groups": "g"},
    ],
)
def test_f_is_the_first_stages_own_under_the_same_jackknife(options, absorbed):
    data, absorb = instrumented(groups=12)
    absorb = absorb if absorbed else None
    table = model_of(data, *ROLES, absorb, "w").fit(**options).first_stage
    assert table.index.tolist() == ["d", "e"]
    for name, row in table.iterrows():
        model = jackreg.wls(f"{name} ~ x + z1 + z2 + z3", data, weights="w", absorb=absorb)
        test = model.fit(**options).f_test(NULL)
        close(row[:3], [float(np.squeeze(test.fvalue)), test.df_num, test.df_denom])
        close(row["pvalue"], test.pvalue, 1e-7)
        effects = "".join(f" + C({factor})" for factor in absorb or ())
        whole, short = (
            smf.wls(f"{name} ~ x{more}{effects}", data, weights=data["w"]).fit()
            for more in (" + z1 + z2 + z3", "")
        )
        close(row["fvalue_usual"], whole.compare_f_test(short)[0])
        close(row["rsquared_partial"], 1 - whole.ssr / short.ssr)


def test_the_conditional_f_is_the_least_wald_statistic_over_the_other_regressors_slope():
    data = instrumented(groups=12)[0]
    table = model_of(data, *ROLES).fit(groups="g").first_stage
    x, z, _ = Literal.of(data, *ROLES)
    left = data["d"] - two_stage(x[:, 1:], z, x[:, 0])[0] * data["e"]
    stage = jackreg.ols("left ~ z1 + z2 + z3 + x", data.assign(left=left)).fit(groups="g")
    names = ["z1", "z2", "z3"]
    root = np.linalg.inv(np.linalg.cholesky(stage.cov_params().loc[names, names]))
    own, other = root @ stage.params[names], root @ lstsq(z, x[:, 1])[:3, None]
    close(table.loc["d", "fvalue_conditional"], np.sum((own - other @ lstsq(other, own)) ** 2) / 2)


def test_with_one_endogenous_regressor_the_two_tests_are_one():
    table = model_of(instrumented()[0], ["d"], ["x"], ["z1", "z2"]).fit().first_stage
    close(table["fvalue_conditional"], table["fvalue"])


def test_weak_instruments_draw_a_warning_that_the_summary_repeats():
    model = model_of(instrumented(strength=0.1)[0], ["d"], ["x"], ["z1"])
    with pytest.warns(JackknifeWarning, match="weak: the jackknife's first-stage F is below 10"):
        res = model.fit()
    assert "The instruments are weak" in str(res.summary())
    assert f"{res.first_stage.loc['d', 'fvalue']:.2f}" in str(res.summary(slim=True))


def test_large_plain_fs_do_not_hide_a_model_that_is_not_identified():
    data, rng = instrumented()[0], np.random.default_rng(0)
    data["e"] = data["d"] + rng.normal(size=len(data))
    with pytest.warns(JackknifeWarning, match="conditional, is below 10 for d .* e "):
        table = model_of(data, *ROLES).fit().first_stage
    assert (table["fvalue"] > 50).all()


def test_the_table_and_the_warning_follow_the_active_jackknife():
    rng, g = np.random.default_rng(1), np.arange(400) // 50
    z, shock = rng.normal(size=(2, 8))[:, g]
    data = {"z": z, "d": 0.5 * z + shock + rng.normal(size=400), "y": rng.normal(size=400), "g": g}
    rows = jackreg.iv("y ~ d", data, endogenous="d", instruments="z").fit()
    with pytest.warns(JackknifeWarning, match="weak"):
        groups = rows.get_robustcov_results("jk-balanced", groups="g")
    assert groups.first_stage.loc["d", "fvalue"] < 10 < rows.first_stage.loc["d", "fvalue"]
    assert "weak" not in str(rows.summary())
    assert "weak" not in str(groups.get_robustcov_results("jk-balanced", groups=None).summary())


def test_more_instruments_than_groups_fall_back_on_the_usual_f():
    data = instrumented(groups=3, strength=0.1)[0]
    with pytest.warns(JackknifeWarning, match="the usual first-stage F is below 10"):
        res = model_of(data, ["d"], ["x"], ["z1", "z2", "z3"]).fit(groups="g")
    assert np.isnan(res.first_stage.loc["d", "fvalue"])
