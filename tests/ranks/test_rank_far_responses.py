"""Fill values in the response, against moderate values that have the same ranks."""

import numpy as np
import pytest
from oracles import close, frame
from rank_oracles import least_dispersion, scores_of

import jackreg
from jackreg import JackknifeError, JackknifeWarning


def fit(values, formula="y ~ x + z", **options):
    data = frame()
    data.loc[: len(values) - 1, "y"] = values
    return jackreg.rank_regression(formula, data).fit(**options)


@pytest.mark.parametrize("fill", [1e8, 1e15, 1e20, 9.96921e36, -3.4e38, 1e120])
@pytest.mark.parametrize("pattern", [[1], [1, 1, 1, 1], [1, -1, 2, 1]])
@pytest.mark.parametrize(("formula", "options"), [("y ~ x", {}), ("y ~ x + z", {"groups": "g"})])
def test_only_the_rank_of_a_fill_value_matters(fill, pattern, formula, options):
    far, near = (
        fit(size * np.array(pattern), formula, **options) for size in (fill, np.sign(fill) * 500)
    )
    close(far.params, near.params, 1e-8)
    close(far.params_deleted, near.params_deleted, 1e-8)
    close(far.bse, near.bse, 1e-7)


def test_a_far_response_that_the_regressors_explain_is_not_moved():
    data = frame(18)
    data.loc[:2, "x"] += 1e6
    data["y"] += 3 * data["x"]
    res = jackreg.rank_regression("y ~ x + z", data).fit()
    x, y = data[["x", "z"]].to_numpy(), data["y"].to_numpy()
    close(res.dispersion, least_dispersion(x, y, scores_of("wilcoxon", 18)), 1e-7)


def test_a_fit_that_must_follow_a_fill_value_is_refused():
    with pytest.raises(JackknifeError, match="as extreme as 9.96921e.36.*make them NaN"):
        fit([9.96921e36] * 2, "y ~ x + I(np.arange(len(x)) < 2)")


def test_a_deletion_that_must_follow_a_fill_value_is_reported():
    with pytest.warns(JackknifeWarning, match="converge"):
        res = fit([9.96921e36], "y ~ x + I(np.arange(len(x)) < 3)")
    close(res.params, fit([500], "y ~ x + I(np.arange(len(x)) < 3)").params, 1e-8)
    assert np.isnan(res.bse).all()
