"""Groups follow their rows in the models that do not record which rows they dropped."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from general_cases import DATA, TIGHT, flat, quiet
from oracles import close
from statsmodels.miscmodels.ordinal_model import OrderedModel

import jackreg
from jackreg import JackknifeError

GAPS = DATA.assign(x=DATA["x"].mask(np.isin(np.arange(len(DATA)), [3, 70, 119])))
BY_GROUP = GAPS.sort_values("g", kind="stable")
FRAMES = {
    "unique": GAPS,
    "stacked": GAPS.set_axis(np.arange(len(GAPS)) % 60),
    "by group": BY_GROUP.set_axis(BY_GROUP["g"].to_numpy()),
    "two levels": BY_GROUP.set_index(["g", "sub"], drop=False).rename_axis([None, None]),
}
MODELS = {
    "gee": lambda d: smf.gee("y ~ x", "g", d).fit(),
    "hazard": lambda d: smf.phreg("time ~ x", d, status="died").fit(),
    "ordered": lambda d: OrderedModel.from_formula("grade ~ x", d).fit(**TIGHT),
    "nominal": lambda d: smf.mnlogit("level ~ x", d).fit(disp=0),
    "truncated": lambda d: sm.TruncatedLFPoisson.from_formula("count ~ x", d).fit(**TIGHT),
    "quantile": lambda d: smf.quantreg("y ~ x", d).fit(0.313, p_tol=1e-9),
}


def mixed(data):
    return quiet(lambda d: smf.mixedlm("y ~ x", d, groups="g", missing="drop").fit(), data)


def errors(fit, groups):
    return flat(jackreg.jackknife(fit, groups=groups).bse)


@pytest.mark.parametrize("index", FRAMES)
@pytest.mark.parametrize("name", MODELS)
def test_a_name_a_series_and_an_array_match_the_complete_rows(name, index):
    data = FRAMES[index]
    complete = data.dropna().reset_index(drop=True)
    expected, fit = errors(quiet(MODELS[name], complete), "big"), quiet(MODELS[name], data)
    for groups in ("big", data["big"], data["big"].to_numpy()):
        close(errors(fit, groups), expected, 1e-6)


def test_a_gee_whose_frame_was_sorted_is_refused():
    data = FRAMES["stacked"].copy()
    fit = MODELS["gee"](data)
    data.sort_values("z", inplace=True)
    for groups in ("big", data["big"], data["big"].to_numpy()):
        with pytest.raises(JackknifeError, match="has changed since"):
            jackreg.jackknife(fit, groups=groups)


@pytest.mark.parametrize("index", FRAMES)
def test_a_mixed_model_takes_a_series_and_the_name_of_its_own_groups(index):
    data = FRAMES[index]
    fit, complete = mixed(data), data.dropna()
    close(errors(fit, data["big"]), errors(fit, complete["big"].to_numpy()), 1e-12)
    close(errors(fit, "g"), errors(fit, None), 1e-12)
    assert list(fit.model.data.frame) == ["x", "y"]
    with pytest.raises(JackknifeError, match=r"keeps only the columns.*groups=data\['big'\]"):
        jackreg.jackknife(fit, groups="big")
    with pytest.raises(JackknifeError, match="120 values.*Give a Series with the data's index"):
        jackreg.jackknife(fit, groups=data["big"].to_numpy())


def test_a_series_that_leaves_the_dropped_rows_open_is_refused():
    data = GAPS.set_axis(np.zeros(len(GAPS), int))
    with pytest.raises(JackknifeError, match="does not show which.* each of the 117 rows in use"):
        jackreg.jackknife(mixed(data), groups=data["big"])
    refitted = smf.mixedlm("y ~ x", data.dropna(), groups="g").fit()
    close(errors(mixed(data), data.dropna()["big"].to_numpy()), errors(refitted, "big"), 1e-12)
