"""Missing-value codes and huge weights, against refits in exact arithmetic."""

import warnings

import numpy as np
import pytest
from designs import designs
from exact import Exact
from hypothesis import assume, given, settings
from numpy.testing import assert_allclose
from oracles import TYPES

import jackreg

#: A row of size 1e15 leaves the last digits of its neighbours' sums in doubt.
RTOL = 1e-5
lost_rank_expected = pytest.mark.filterwarnings("ignore:.*loses? rank")


def coded(kind):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 60)
    y, z, weights = x + rng.normal(size=60), rng.normal(size=60), np.ones(60)
    if kind == "cubic":
        x[0] = 999
        return np.vander(x, 4, increasing=True), y, weights
    if kind == "two columns":
        x[0] = z[0] = 99999999
    elif kind == "two rows":
        x[:2] = 1e7
    else:
        weights[0] = 1e14
    return np.column_stack([np.ones(60), x, z]), y, weights


def test_a_code_in_a_cubic():
    x, y, _ = coded("cubic")
    assert jackreg.OLS(y, x).fit().bse[-1] == pytest.approx(4.146, abs=5e-4)


@pytest.mark.parametrize("kind", ["cubic", "two columns", "two rows", "weight"])
@pytest.mark.parametrize("groups", [None, np.arange(60) // 5])
def test_codes_draw_no_warning_and_equal_exact_refits(kind, groups):
    x, y, weights = coded(kind)
    exact, res = Exact(x, y, weights, groups), jackreg.WLS(y, x, weights).fit()
    for cov_type in TYPES if groups is None else ["jk-balanced", "jk-adjusted"]:
        options = {} if groups is None else {"groups": groups}
        assert_allclose(
            res.get_robustcov_results(cov_type, **options).bse, exact.bse(cov_type), 1e-7
        )


def fitted(design):
    """The fit and its oracle, unless the fit says that it may be inaccurate."""
    exact = Exact(*design)
    assume(not exact.full.unknown.any())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = jackreg.WLS(design.y, design.x, design.weights).fit(
            cov_kwds={"groups": design.groups}
        )
    assume(not any("Several rows are extreme" in str(each.message) for each in caught))
    return res, exact


def test_several_hopeless_rows_are_flagged():
    x, y, _ = coded("two columns")
    x[1, 1] = 1e14
    with pytest.warns(jackreg.JackknifeWarning, match="Several rows are extreme, and in x1 "):
        jackreg.OLS(y, x).fit()


def assert_within_errors(actual, expected, exact):
    errors = exact.bse("jk-adjusted")
    assert_allclose(actual / errors, expected / errors, rtol=RTOL, atol=RTOL)


@lost_rank_expected
@given(designs())
def test_deletions_and_errors_equal_exact_refits(design):
    res, exact = fitted(design)
    assert_within_errors(res.params, exact.full.known_params, exact)
    assert_within_errors(res.params_deleted, exact.params_deleted, exact)
    for cov_type in ("jk-balanced", "jk-adjusted"):
        assert_allclose(np.diag(res.cov_jackknife(cov_type)) ** 0.5, exact.bse(cov_type), RTOL)


@lost_rank_expected
@given(designs(grouped=False))
def test_weighted_errors_equal_exact_refits(design):
    res, exact = fitted(design)
    for cov_type in ("jk-weighted", "jk-delete-d"):
        assert_allclose(np.diag(res.cov_jackknife(cov_type)) ** 0.5, exact.bse(cov_type), RTOL)


@lost_rank_expected
@settings(max_examples=max(settings().max_examples // 2, 20))
@given(designs())
def test_degrees_of_freedom_equal_their_definition(design):
    res, exact = fitted(design)
    for j in (0, 1):
        assert_allclose([res.df_adjusted[j], res.scale_adjusted[j]], exact.hansen(j), RTOL)


@lost_rank_expected
@given(designs())
def test_a_joint_test_is_exact_or_flagged(design):
    res, exact = fitted(design)
    assume(not exact.unknown[1:3].any())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        wald = 2 * res.f_test(np.eye(len(res.params))[1:3]).fvalue
    if caught:
        assert np.isnan(wald)
    else:
        assert_allclose(wald, exact.wald("jk-balanced", [1, 2]), 10 * RTOL)


@lost_rank_expected
@settings(max_examples=max(settings().max_examples // 4, 10))
@given(designs(grouped=False))
def test_delete_d_equals_exact_refits(design):
    res, exact = fitted(design)
    assert_allclose(res.delete_d(2).bse, exact.delete_d_bse(2), RTOL)


@pytest.mark.parametrize("d", [2, 3, 8])
def test_delete_d_removes_both_of_two_extreme_rows(d):
    x, y, _ = coded("two rows")
    res = jackreg.OLS(y[:12], x[:12]).fit()
    assert_allclose(res.delete_d(d).bse, Exact(x[:12], y[:12]).delete_d_bse(d), 1e-7)


@pytest.mark.parametrize("kind", ["two columns", "two rows"])
def test_sampled_subsets_say_that_they_miss_extreme_rows(kind):
    x, y, _ = coded(kind)
    with pytest.warns(jackreg.JackknifeWarning, match="will not have deleted rows? 0"):
        jackreg.OLS(y, x).fit().delete_d(10, rng=0)


@lost_rank_expected
@pytest.mark.filterwarnings("ignore:.*(Fewer than two|resamples)")
@given(designs())
def test_bootstrap_equals_exact_refits(design):
    res, exact = fitted(design)
    boot, units = res.bootstrap(8, rng=0), np.unique(exact.groups, return_inverse=True)[1]
    copies = [np.bincount(drawn, minlength=len(drawn))[units] for drawn in boot.indices]
    expected = np.array([exact.counting(own).known_params for own in copies])
    # Too few rows can fix a coefficient to ten digits and still not determine it.
    enough = np.count_nonzero(copies, axis=1) > len(res.params)
    expected = np.where(exact.unknown, np.nan, expected)
    assert_within_errors(boot.replicates[enough], expected[enough], exact)


@pytest.mark.parametrize("kind", ["cubic", "two columns", "weight"])
def test_functions_and_the_design_report_follow(kind):
    x, y, weights = coded(kind)
    model, exact = jackreg.WLS(y, x, weights), Exact(x, y, weights)
    res = model.fit()
    assert_allclose(res.nonlinear(lambda b: b[1]).bse, exact.bse("jk-balanced")[1], 1e-7)
    expected = np.diag(model.design_report().expected_cov["jk-adjusted"])
    true = np.diag(exact.full.inverse).astype(float)
    assert_allclose(expected[1], true[1] * exact.hansen(1)[1] ** 2, RTOL)
