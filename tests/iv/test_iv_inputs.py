"""What `iv` reads from its formulas and data, and what it refuses."""

import numpy as np
import pandas as pd
import patsy
import pytest
from oracles import close
from two_stage import instrumented, two_stage

import jackreg
from jackreg import JackknifeError

pytestmark = pytest.mark.filterwarnings("ignore:The instruments are weak")

DATA = instrumented(n=150)[0]
DATA = DATA.assign(
    twice=2 * DATA["z1"],
    by_unit=np.sin(DATA["unit"]),
    mix=DATA["x"] + 2,
    p=np.exp(DATA["d"] / 9),
    **{"z 4": DATA["z3"]},
)


def fit(formula="y ~ d + x", endogenous="d", instruments="z1 + z2", data=DATA, **options):
    model = jackreg.iv(formula, data, endogenous=endogenous, instruments=instruments, **options)
    return model.fit(groups="g")


@pytest.mark.parametrize(
    ("formula", "endogenous", "instruments", "first_stage"),
    [
        ("d * x", "d + x:d", ["z1", "z1:x"], "z1 * x"),
        ("d + I(d**2)", ["d", "I(d ** 2)"], "z1 + I(z1**2)", "z1 + I(z1**2)"),
        ("d:C(year) + C(year)", "d:C(year)", "z1:C(year)", "z1:C(year) + C(year)"),
        ("d + C(year)", "d", "C(firm):C(year)", "C(firm) * C(year)"),
        ("d + x - 1", "d", "C(year)", "C(year) + x"),
        ("d - 1", "d", "z1 + z2", "z1 + z2 - 1"),
        ("C(d > 0) + x", "C(d > 0)", "z1 + Q('z 4')", "z1 + z3 + x"),
        ("np.log(p / w) + I(x / w)", "np.log(p/w)", "I(z1 / w)", "I(z1 / w) + I(x / w)"),
        ("d + x", "d", "z1 + twice + z2", "z1 + z2 + x"),
    ],
)
def test_terms_give_the_columns_that_patsy_would(formula, endogenous, instruments, first_stage):
    res = fit(f"y ~ {formula}", endogenous, instruments)
    x, z = (np.asarray(patsy.dmatrix(each, DATA)) for each in (formula, first_stage))
    y, others = DATA["y"].to_numpy(), DATA["g"] != 0
    close(res.params, two_stage(x, z, y), 1e-8)
    close(res.params_deleted.loc[0], two_stage(x[others], z[others], y[others]), 1e-8)


def test_a_redundant_instrument_is_named_and_not_counted():
    res = fit(instruments="z1 + twice + z2")
    assert res.first_stage.loc["d", "df_num"] == 2
    assert "Left out as redundant: twice" in " ".join(str(res.summary()).split())


def test_an_instrument_that_the_effects_explain_in_part_keeps_the_rest():
    absorbed = fit(instruments="C(firm):C(year)", absorb="year")
    close(absorbed.bse, fit("y ~ d + x + C(year)", instruments="C(firm):C(year)").bse[["d", "x"]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "y ~ d + e", "endogenous": "d + e", "instruments": "z1"}, "too few.*needs 2"),
        ({"formula": "y ~ C(year)", "endogenous": "C(year)"}, "too few.*needs 3.*has 2"),
        (
            {"formula": "y ~ d + e", "endogenous": "d + e", "instruments": "z1 + twice"},
            "too few.*has 1 that are not collinear",
        ),
        ({"endogenous": "e"}, "lacks e, which endogenous names. Its terms are d and x"),
        ({"formula": "y ~ np.log(p)", "endogenous": "p"}, "Its terms are np.log"),
        ({"instruments": "z1 + x"}, "the formula both hold x"),
        ({"instruments": "d"}, "the formula both hold d"),
        ({"instruments": "y"}, "instrument y is the response"),
        ({"instruments": "z1 + mix"}, "explain all the variation of the instrument mix"),
        ({"instruments": "z1 + by_unit", "absorb": "unit"}, "absorbed effects explain.*by_unit"),
        ({"formula": "y ~ d", "instruments": "C(unit)", "absorb": "unit"}, "effects explain"),
        ({"formula": "y ~ by_unit", "endogenous": "by_unit", "absorb": "unit"}, "not identified"),
        ({"formula": "y ~ mix + x", "endogenous": "mix"}, "regressor mix cannot be told"),
        ({"formula": "y ~ d * x"}, "term d:x involves d"),
        ({"formula": "y ~ d + I(d**2)"}, "term I\\(d \\*\\* 2\\) involves d"),
        ({"formula": "y ~ d + Q('d'):x"}, "involves d"),
        ({"formula": "y ~ d + np.abs(DATA.d)"}, "involves d"),
        ({"formula": "y ~ d + d.abs()"}, "involves d"),
        ({"formula": "y ~ np.log(p) + p", "endogenous": "np.log(p)"}, "term p involves p"),
        ({"formula": "y ~ d:x + d:w", "endogenous": "d:x"}, "term d:w involves d"),
        ({"formula": "y ~ d * x", "endogenous": "d:x"}, "not listed in endogenous"),
        ({"instruments": "z1:d"}, "instrument z1:d involves d"),
        ({"instruments": ""}, "instruments is empty"),
        ({"endogenous": []}, "endogenous is empty"),
        ({"instruments": DATA[["z1"]]}, "instruments must name columns"),
        ({"formula": "y ~ x + [d ~ z1]"}, "takes the instruments apart"),
        ({"formula": "~ d"}, "one response"),
        ({"data": DATA.assign(z2=np.inf)}, "'z2' is infinite"),
        ({"data": DATA.assign(d=np.inf)}, "'d' is infinite"),
        ({"data": DATA.assign(d=np.inf), "absorb": "unit"}, "'d' is infinite"),
        ({"data": DATA.assign(z2=np.nan)}, "leaves 0 of 150 rows"),
        ({"data": DATA.assign(z2=DATA["z2"].astype(str))}, "z2"),
        ({"data": DATA[:4]}, "first stage has as many coefficients"),
        ({"weights": -DATA["w"]}, "negative"),
        ({"weights": 0 * DATA["w"]}, "weight"),
        ({"weights": 0 * DATA["w"], "absorb": "unit"}, "weight"),
    ],
)
def test_a_model_that_cannot_be_right_is_refused(arguments, message):
    with pytest.raises(JackknifeError, match=message):
        fit(**arguments)


def test_instruments_that_are_wholly_unrelated_are_refused():
    data = {"d": [1.0, -1] * 8, "z": [1.0, 1, -1, -1] * 4, "y": np.arange(16.0) ** 2}
    for formula in ("y ~ d", "y ~ d - 1"):
        with pytest.raises(JackknifeError, match="wholly unrelated to d"):
            fit(formula, "d", "z", data)


def test_a_misspelt_or_unquoted_instrument_gets_a_hint():
    with pytest.raises(patsy.PatsyError, match="nearest column is 'twice'"):
        fit(instruments="twise")
    with pytest.raises(SyntaxError, match="Write it as Q"):
        fit(instruments=["z 4"])


def test_an_aliased_exogenous_regressor_spoils_no_other():
    with pytest.warns(jackreg.JackknifeWarning, match="rank-deficient"):
        res = fit("y ~ d + x + mix")
    close(res.bse["d"], fit().bse["d"])
    close(res.first_stage, fit().first_stage)
    with pytest.warns(jackreg.JackknifeWarning, match="explain all the variation of by_unit"):
        res = fit("y ~ d + x + by_unit", absorb="unit")
    close(res.bse[["d", "x"]], fit(absorb="unit").bse)


@pytest.mark.parametrize("absorb", [None, "unit"])
def test_a_missing_value_or_a_zero_weight_in_any_part_drops_the_row_everywhere(absorb):
    data = DATA.set_axis(np.arange(150) // 2).astype({"unit": float, "z2": "Float64"})
    names = ["y", "d", "x", "z1", "z2", "w", *([absorb] if absorb else [])]
    for row, name in enumerate(names):
        data.iloc[10 * row, data.columns.get_loc(name)] = np.nan
    data.iloc[99, data.columns.get_loc("w")] = 0
    before, complete = data.copy(), data.dropna().query("w > 0")
    res, expected = (fit(data=each, weights="w", absorb=absorb) for each in (data, complete))
    assert res.nobs == len(complete) == 149 - len(names)
    for name in ("params_deleted", "first_stage", "rsquared", "df_resid", "scale"):
        close(getattr(res, name), getattr(expected, name))
    close(res.influence_table(), expected.influence_table())
    close(res.cov_jackknife(groups=data["g"].to_numpy()), expected.cov_params())
    pd.testing.assert_frame_equal(data, before)


def test_outside_names_and_other_kinds_of_frame():
    outside = DATA["z2"].to_numpy()  # noqa: F841
    model = jackreg.iv("y ~ d + x", dict(DATA), endogenous="d", instruments="z1 + outside")
    close(model.fit(groups="g").bse, fit().bse)
    close(fit(data=pytest.importorskip("polars").from_pandas(DATA)).bse, fit().bse)


def test_dask_is_refused_by_name():
    with pytest.raises(JackknifeError, match="iv is not offered on Dask"):
        fit(data=pytest.importorskip("dask.dataframe").from_pandas(DATA, 2))
