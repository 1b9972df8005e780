"""Arrays that are written to after the fit give the original answer, or an error."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from oracles import close

import jackreg

LAZY = {
    "switch": lambda res: res.get_robustcov_results("jk-adjusted").bse,
    "stock": lambda res: res.get_robustcov_results("HC3").bse,
    "again": lambda res: jackreg.jackknife(res, "jk-balanced").bse,
    "cov": lambda res: res.cov_jackknife("jk-weighted"),
    "deleted": lambda res: res.params_deleted,
    "pseudovalues": lambda res: res.pseudovalues(),
    "df": lambda res: res.df_adjusted,
    "pvalues": lambda res: res.pvalues,
    "influence": lambda res: res.influence_table(),
    "groups": lambda res: res.group_table(groups=5),
    "summary": lambda res: res.summary(),
    "resid": lambda res: res.resid,
    "rsquared": lambda res: res.rsquared,
    "predict": lambda res: res.predict(),
    "function": lambda res: res.nonlinear(np.sum),
    "robust": lambda res: res.fit_robust(),
    "bootstrap": lambda res: res.bootstrap(10),
    "delete_d": lambda res: res.delete_d(2),
    "saved": lambda res: pickle.loads(pickle.dumps(res)).params_deleted,
}


def arrays(n):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(n), rng.normal(size=n)])
    return x[:, 1] + rng.normal(size=n), x, rng.uniform(1, 2, n)


@pytest.mark.parametrize("member", LAZY)
def test_every_lazy_member_notices(member):
    y, x, _ = arrays(50)
    res = jackreg.OLS(y, x).fit(cov_type="jk-adjusted")
    errors, new = res.bse.copy(), res.predict([[1, 2]])
    y *= 100
    with pytest.raises(jackreg.JackknifeError, match=r"data \(endog\) have changed"):
        LAZY[member](res)
    close(res.bse, errors)
    close(res.predict([[1, 2]]), new)


@pytest.mark.parametrize("n", [50, 50_001])
@pytest.mark.parametrize("change", ["y", "x", "swap"])
def test_one_changed_entry_is_noticed(n, change):
    y, x, weights = arrays(n)
    res = jackreg.WLS(y, x, weights).fit()
    assert np.shares_memory(res.model.exog, x)
    assert len(res.params_deleted) == n
    if change == "swap":
        y[[7, 8]] = y[[8, 7]]
    else:
        {"y": y, "x": x[:, 1]}[change][7] += 0.01
    with pytest.raises(jackreg.JackknifeError, match="have changed"):
        res.get_robustcov_results("jk-adjusted")


def test_a_stock_covariance_and_a_refitted_model_notice():
    y, x, _ = arrays(50)
    usual = jackreg.OLS(y, x).fit(cov_type="nonrobust")
    logit = jackreg.jackknife(sm.Logit(y > 0, x).fit(disp=0))
    handed = sm.OLS(y, x).fit()
    x[:, 1] *= 2
    for late in (
        lambda: usual.bse,
        lambda: logit.cov_jackknife(groups=5),
        lambda: jackreg.jackknife(handed),
    ):
        with pytest.raises(jackreg.JackknifeError, match="have changed"):
            late()


def test_a_model_can_be_fitted_again_on_its_reused_buffer():
    y, x, weights = arrays(50)
    model = jackreg.WLS(y, x, weights)
    before = model.fit().ssr
    y *= 10
    close(model.fit().ssr, 100 * before)


def test_a_saved_transform_is_not_learnt_from_changed_values():
    values = np.column_stack(arrays(50))
    res = jackreg.ols("y ~ center(x)", pd.DataFrame(values, columns=list("y1xw"), copy=False)).fit()
    new = {"x": [1.0]}
    close(pickle.loads(pickle.dumps(res)).predict(new), expected := res.predict(new))
    values[:, 2] += 5
    close(pickle.loads(pickle.dumps(res)).predict(new), expected)


def test_later_changes_to_the_weights_do_not_count():
    y, x, weights = arrays(50)
    res, expected = (jackreg.WLS(y, x, w).fit() for w in (weights, weights.copy()))
    weights[7] = 50
    close(res.params_deleted, expected.params_deleted)
