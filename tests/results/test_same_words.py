"""A word that one call takes means the same in the others."""

import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import close
from panels import SMALL_PANEL
from scipy.optimize import curve_fit

import jackreg
from jackreg import JackknifeError

D = SMALL_PANEL.assign(a=lambda d: d["id"] % 4, b=lambda d: np.array(list("uvw"))[d["t"] % 3])
D = D.assign(z=D["x"] + np.cos(D.index), cell=D["a"].astype(str) + D["b"])


def growth(x, level, rate):
    return level * np.exp(rate * x)


@pytest.mark.parametrize("cov_type", ["jk-adjusted", "jk-weighted", "HC3", "nonrobust"])
def test_the_type_may_come_first(cov_type):
    model = jackreg.ols("y ~ x", D)
    close(model.fit(cov_type).pvalues, model.fit(cov_type=cov_type).pvalues)
    assert model.fit("qr", cov_type).cov_type == cov_type
    assert type(model.fit().cov_type) is str


def test_a_type_given_twice_or_misspelt_is_refused():
    with pytest.raises(JackknifeError, match="Give the type once"):
        jackreg.ols("y ~ x", D).fit("jk-adjusted", cov_type="jk-balanced")
    with pytest.raises(JackknifeError, match="jk-adjusted"):
        jackreg.ols("y ~ x", D).fit("adjusted")


CROSSING = {
    "ols": lambda g: jackreg.ols("y ~ x", D).fit("jk-adjusted", groups=g),
    "cluster": lambda g: jackreg.ols("y ~ x", D).fit("cluster", groups=g),
    "two-way": lambda g: jackreg.ols("y ~ x", D).fit(groups=[g, "t"]),
    "ranks": lambda g: jackreg.rank_regression("y ~ x", D).fit(groups=g),
    "statistic": lambda g: jackreg.jackknife_statistic(D, lambda d: d["y"].var(), groups=g),
    "dask": lambda g: jackreg.ols(
        "y ~ x", pytest.importorskip("dask.dataframe").from_pandas(D, 3)
    ).fit(groups=g),
}


@pytest.mark.parametrize("name", CROSSING)
def test_a_colon_crosses_two_columns(name):
    crossed = CROSSING[name]("a:b")
    close(crossed.bse, CROSSING[name]("cell").bse)
    assert "===" in str(crossed.summary())


def test_crossed_groups_are_labelled_and_a_column_of_that_name_comes_first():
    assert CROSSING["ols"]("a:b").group_table().index[0] == (0, "u")
    assert jackreg.ols("y ~ x", D.assign(**{"a:b": D["id"]})).fit(groups="a:b").n_groups == 20
    with pytest.raises(JackknifeError, match="missing in row 3"):
        jackreg.ols("y ~ x", D.assign(a=D["a"].mask(D.index == 3))).fit(groups="a:b")


def test_iv_takes_a_subset():
    words, keep = {"endogenous": "x", "instruments": "z", "absorb": "t"}, D["id"] > 4
    part = jackreg.iv("y ~ x", D, subset=keep, **words).fit(groups=D["id"])
    close(part.bse, jackreg.iv("y ~ x", D[keep], **words).fit(groups="id").bse)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), ([0, -1], [9, np.inf])])
def test_nls_takes_the_words_of_curve_fit(bounds):
    result = jackreg.NLS(growth, D["x"], D["c"], sigma=D["w"], bounds=bounds).fit()
    params, cov = curve_fit(growth, D["x"], D["c"], sigma=D["w"], bounds=bounds, ftol=1e-14)
    close(result.params.to_numpy(), params, 1e-5)
    close(result.bse_usual.to_numpy(), np.sqrt(np.diag(cov)), 1e-5)


@pytest.mark.parametrize("form", [pd.Series, np.asarray])
def test_nls_drops_missing_rows_and_follows_their_groups(form):
    data = D.assign(x=D["x"].mask(D.index % 17 == 0), c=D["c"].mask(D.index == 5))
    data = data.assign(w=D["w"].mask(D.index == 8)).set_axis(D.index + 100)
    x, c, w, groups = (form(data[name]) for name in ("x", "c", "w", "id"))
    result = jackreg.NLS(growth, x, c, sigma=w, missing="drop").fit(groups=groups)
    full = data.dropna()
    expected = jackreg.NLS(growth, full["x"], full["c"], sigma=full["w"]).fit(groups=full["id"])
    close(np.asarray(result.bse), expected.bse.to_numpy())
    assert "14 of the 200 rows were dropped" in str(pickle.loads(pickle.dumps(result)).summary())


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (growth, {"sigma": D["w"], "weights": D["w"]}, "Give one of them"),
        (growth, {"sigma": 0 * D["w"]}, "not positive"),
        (growth, {"sigma": np.eye(len(D))}, "is a matrix"),
        (lambda x, *b: b[0] * x, {}, "Give p0"),
    ],
)
def test_nls_refuses_what_has_no_meaning(f, options, message):
    with pytest.raises(JackknifeError, match=message):
        jackreg.NLS(f, D["x"], D["c"], **options)
