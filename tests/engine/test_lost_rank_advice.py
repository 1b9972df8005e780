"""The lost-rank warning names what matters, and its remedy works."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jackreg
from jackreg import JackknifeWarning


@pytest.fixture(scope="module")
def panel():
    data = pd.DataFrame({"g": np.repeat(np.arange(20), 6), "t": np.tile(np.arange(6), 20)})
    data["treat"] = (data["g"] == 19) * (data["t"] > 2) * 1.0
    return data.assign(y=data["treat"] + np.random.default_rng(0).normal(size=120))


def message(model, **options):
    with pytest.warns(JackknifeWarning) as caught:
        model.fit(**options)
    return str(caught[0].message)


def test_the_warning_names_the_treatment_and_not_the_groups_dummies(panel):
    text = message(jackreg.ols("y ~ C(g) + C(t) + treat", panel), cov_kwds={"groups": "g"})
    assert "Deleting group 19 loses rank, so the jackknife standard error of treat is NaN" in text
    assert "jk-adjusted" in text
    assert "drop" not in text


def test_dummies_made_by_hand_fold_or_come_last(panel):
    x = pd.get_dummies(panel["g"], prefix="firm", dtype=float).assign(treat=panel["treat"])
    options = {"cov_kwds": {"groups": panel["g"].to_numpy()}}
    assert "error of treat is NaN" in message(jackreg.OLS(panel["y"], x), **options)
    unnamed = jackreg.OLS(panel["y"].to_numpy(), x.to_numpy())
    assert "error of x20, x21, x1, " in message(unnamed, **options)


def test_group_dummies_alone_need_no_remedy(panel):
    res = jackreg.ols("y ~ C(g) + t", panel).fit(groups="g")
    assert "of their own (Intercept and 19 dummies of C(g))" in res.cov_kwds["description"]


def test_the_moore_penrose_value_is_explained_truly(panel):
    model = jackreg.ols("y ~ C(g) + C(t) + treat", panel)
    with pytest.warns(JackknifeWarning, match="treat is .* Moore-Penrose.* cannot reject"):
        res = model.fit(cov_type="jk-adjusted", cov_kwds={"groups": "g"})
    assert res.bse["treat"] >= abs(res.params["treat"])
    assert res.pvalues["treat"] > 0.05


def test_a_refitted_model_is_not_sent_to_a_type_that_it_lacks(panel):
    fit = smf.poisson("count ~ treat", panel.assign(count=np.ceil(panel["y"].abs()))).fit(disp=0)
    with pytest.warns(JackknifeWarning, match="treat is NaN.*use cov_type='jk-adjusted'"):
        jackreg.jackknife(fit, groups="g")
    with pytest.warns(JackknifeWarning, match="treat is NaN.*Merge rare levels"):
        jackreg.jackknife(smf.rlm("y ~ treat", panel).fit(), groups="g")


def test_dropping_says_what_it_omits(panel):
    res = jackreg.ols("y ~ treat", panel).fit(cov_kwds={"groups": "g", "singular": "drop"})
    assert "omits part of the uncertainty of treat" in res.cov_kwds["description"]
