"""statsmodels' covariances with absorbed effects, against its regression with the dummies."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from oracles import close
from panels import SMALL_PANEL

import jackreg

D = SMALL_PANEL.sample(170, random_state=0).assign(state=lambda d: d["id"] // 2)
TYPES = [(name, {}) for name in ("nonrobust", "HC0", "HC1", "HC2", "HC3")] + [
    ("cluster", {"groups": "state"}),
    ("cluster", {"groups": "t", "use_correction": False, "df_correction": False}),
    ("cluster", {"groups": ["state", "t"]}),
]


@pytest.mark.parametrize("use_t", [None, True])
@pytest.mark.parametrize("weights", ["w", 1.0])
@pytest.mark.parametrize(("cov_type", "options"), TYPES)
def test_equal_to_the_regression_with_the_dummies(cov_type, options, weights, use_t):
    model = jackreg.wls("y ~ x + c", D, weights=weights, absorb=["id", "t"])
    result = model.fit(cov_type, use_t=use_t, **options)
    given = options | ({"groups": D[options["groups"]].to_numpy()} if options else {})
    dummies = smf.wls("y ~ x + c + C(id) + C(t)", D, weights=D.get(weights, 1.0))
    expected = dummies.fit(cov_type=cov_type, cov_kwds=given, use_t=use_t)
    slopes = ["x", "c"]
    with np.errstate(invalid="ignore"):  # A two-way variance of a dummy may be negative.
        close(result.bse, expected.bse[slopes])
        close(result.pvalues, expected.pvalues[slopes])
        close(result.conf_int(), expected.conf_int().loc[slopes])
    close(result.f_test("x = c").pvalue, expected.f_test("x = c").pvalue)
    close(result.f_pvalue, expected.f_test("x, c").pvalue)
    close(model.fit().get_robustcov_results(cov_type, **options).bse, result.bse)
    assert cov_type in str(pickle.loads(pickle.dumps(result)).summary())


def test_the_clusters_and_the_groups_are_each_others():
    model = jackreg.ols("y ~ x", D, absorb="id")
    clustered, jackknifed = model.fit("cluster", groups="state"), model.fit(groups="state")
    close(jackknifed.get_robustcov_results("cluster").bse, clustered.bse)
    close(clustered.get_robustcov_results("jk-balanced").bse, jackknifed.bse)
    assert clustered.n_groups == 10


def test_rows_alone_in_their_level_and_absorbed_regressors():
    data = D.assign(id=D["id"].mask(D.index == D.index[0], 99), size=D["id"] % 3)
    close(
        jackreg.ols("y ~ x", data, absorb="id").fit("HC3").bse,
        jackreg.ols("y ~ x", data.iloc[1:], absorb="id").fit("HC3").bse,
    )
    with pytest.warns(jackreg.JackknifeWarning, match="explain all"):
        result = jackreg.ols("y ~ x + size", data.iloc[1:], absorb="id").fit("HC1")
    assert list(result.pvalues.isna()) == [False, True]
    with pytest.raises(jackreg.JackknifeError, match="not offered with absorb"):
        jackreg.ols("y ~ x", D, absorb="id").fit("HAC", maxlags=1)
