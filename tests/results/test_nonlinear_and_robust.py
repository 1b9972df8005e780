"""Functions of the coefficients and robust fits, against literal recomputation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from oracles import (
    TYPES,
    close,
    design,
    every_subset,
    frame,
    jackknife_cov,
    leverage,
    lstsq,
    refits,
)
from scipy import optimize, stats

import jackreg
from jackreg import JackknifeError, JackknifeWarning


def ratio(b):
    return b["z"] / b["x"]


def two(b):
    return {"ratio": ratio(b), "product": b["x"] * b["z"]}


@pytest.fixture
def res():
    return jackreg.wls("y ~ x + z", frame(20), weights="w").fit()


@pytest.mark.parametrize("groups", [None, "g"])
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_vector_function_matches_refits(res, groups, vectorized):
    deleted = refits(*design(res), None if groups is None else frame(20)["g"])
    values = np.column_stack([deleted[:, 2] / deleted[:, 1], deleted[:, 1] * deleted[:, 2]])
    ours = res.nonlinear(two, groups=groups, vectorized=vectorized)
    close(ours.params_deleted, values)
    close(ours.cov_params(), jackknife_cov(values))
    close(ours.bias, (len(values) - 1) * (values.mean(axis=0) - ours.params))
    assert ours.bse.index.tolist() == ["ratio", "product"]
    assert ours.df.tolist() == [6 if groups else 17] * 2
    gradient = np.array([0, res.params["z"], res.params["x"]])
    close(
        ours.bse_delta["product"] ** 2, gradient @ res.normalized_cov_params @ gradient * res.scale
    )
    assert "product" in str(ours.summary())


@pytest.mark.parametrize("cov_type", TYPES)
def test_a_linear_function_gives_the_t_test(res, cov_type):
    res = res.get_robustcov_results(cov_type)
    ours = res.nonlinear(lambda b: b["x"] - 2 * b["z"])
    assert isinstance(ours.bse, float)
    close(ours.conf_int(), res.t_test("x - 2 * z").conf_int()[0], 1e-8)


@pytest.mark.parametrize("scaling", ["external", "internal"])
def test_delete_d_of_a_function_matches_brute_force(res, scaling):
    _, weights, fits, k = every_subset(*design(res), 2)
    b = res.params.to_numpy()
    if scaling == "internal":
        fits, k = b + k**0.5 * (fits - b), 1
    gaps = fits[:, 1] * fits[:, 2] - b[1] * b[2]
    ours = res.nonlinear(lambda b: b["x"] * b["z"], "jk-delete-d", d=2, scaling=scaling)
    close(
        [ours.bias, ours.bse**2, ours.third_moment_printed],
        [k * weights @ gaps**j for j in (1, 2, 3)],
    )


def test_a_sampled_bias_is_not_drowned_in_noise():
    res = jackreg.ols("y ~ z", frame(150)).fit()
    square = lambda b: b["z"] ** 2  # noqa: E731
    sampled = res.nonlinear(square, "jk-delete-d", vectorized=True, d=5, rng=0)
    assert not sampled.exact
    close(sampled.bias, sampled.bias / 2 + res.delete_d(2).bse["z"] ** 2 / 2, 0.05)


def test_bad_functions_are_named(res):
    edge = res.params_deleted["x"].nsmallest(2)
    for vectorized in (False, True):
        with pytest.raises(JackknifeError, match=f"not finite without row {edge.index[0]}"):
            res.nonlinear(
                lambda b: np.where(b["x"] < edge.mean(), np.nan, b["x"]), vectorized=vectorized
            )
    with pytest.raises(JackknifeError, match="raised KeyError on the full sample"):
        res.nonlinear(lambda b: b["age"])
    with pytest.raises(JackknifeError, match="one value or one row per unit"):
        res.nonlinear(lambda b: b.iloc[0], vectorized=True)
    with pytest.raises(JackknifeError, match="not callable"):
        res.nonlinear("x / z")


def pseudovalues(x, y, b=None):
    b = lstsq(x, y) if b is None else b
    return b + len(y) * (np.linalg.pinv(x) * (y - x @ b)).T


def huber(column):
    scale = sm.robust.scale.mad(column)
    return optimize.brentq(
        lambda t: np.clip((column - t) / scale, -1.345, 1.345).sum(), -1e3, 1e3, xtol=1e-13
    )


def without_largest_c(x, y):
    c = leverage(x) * (y - x @ lstsq(x, y)) ** 2
    return pseudovalues(x, y)[np.argsort(c)[:-2]].mean(axis=0)


@pytest.mark.parametrize(
    ("method", "literal"),
    [
        ("trimmed", lambda x, y: np.sort(pseudovalues(x, y), axis=0)[2:-2].mean(axis=0)),
        ("trimmed-rows", without_largest_c),
        ("m-estimate", lambda x, y: [huber(column) for column in pseudovalues(x, y).T]),
    ],
)
def test_robust_fits_match_a_literal_outer_jackknife(res, method, literal):
    x, y = design(res)
    ours = res.fit_robust(method)
    close(ours.params, literal(x, y))
    outer = [literal(np.delete(x, i, axis=0), np.delete(y, i)) for i in range(20)]
    close(ours.cov_params(), jackknife_cov(outer), 1e-8)
    assert "winsorized" in str(ours.summary())


def test_l_weights_and_no_trimming(res):
    trimmed, weights = res.fit_robust(), np.r_[0, 0, np.full(16, 1 / 16), 0, 0]
    ours = res.fit_robust("l-estimate", weights=weights)
    close(ours.params, trimmed.params)
    close(ours.bse_winsorized, trimmed.bse_winsorized)
    pd.testing.assert_frame_equal(ours.trimmed, trimmed.trimmed)
    close(res.fit_robust(trim=0).bse, res.bse)
    close(res.fit_robust("m-estimate", norm=sm.robust.norms.LeastSquares()).params, res.params)


def test_iteration_reaches_a_fixed_point_or_says_so():
    res = jackreg.ols("y ~ x", jackreg.datasets.enlarger()).fit()
    ours = res.fit_robust(iterate=True)
    assert ours.converged
    close(stats.trim_mean(pseudovalues(*design(res), ours.params.to_numpy()), 0.1), ours.params)
    with pytest.warns(JackknifeWarning, match="did not converge"):
        assert not res.fit_robust(iterate=True, max_iter=2).converged


def test_a_robust_function_matches_a_literal_outer_jackknife(res):
    def literal(x, y):
        b, deleted = lstsq(x, y), refits(x, y)
        values = b[2] / b[1] + len(y) * (1 - leverage(x)) * (
            b[2] / b[1] - deleted[:, 2] / deleted[:, 1]
        )
        return np.sort(values)[2:-2].mean()

    x, y = design(res)
    outer = [literal(np.delete(x, i, axis=0), np.delete(y, i)) for i in range(20)]
    ours = res.nonlinear(ratio).fit_robust()
    close([ours.params, ours.bse**2], [literal(x, y), jackknife_cov(outer)[0, 0]])


def test_many_rows_take_the_outer_jackknife_over_groups():
    res = jackreg.ols("y ~ z", frame(3000)).fit()
    ours = res.fit_robust(trim=0)
    grouped = res.get_robustcov_results("jk-balanced", groups=50)
    close(ours.bse, grouped.bse)
    close(ours.df, grouped.df_adjusted)


def test_robust_intervals_use_the_degrees_of_freedom_of_the_design(res):
    adjusted = res.get_robustcov_results("jk-adjusted")
    close(res.fit_robust().df, adjusted.df_adjusted)
    close(res.fit_robust().t_test("x - z").df_denom, adjusted.t_test("x - z").df_denom)
    close(res.nonlinear(ratio).fit_robust().df, adjusted.nonlinear(ratio).df)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trim": 0.5}, "below 0.5"),
        ({"trim": -0.1}, "at least 0"),
        ({"method": "median"}, "'trimmed', 'trimmed-rows'"),
        ({"method": "l-estimate", "weights": np.arange(20) / 190}, "symmetric"),
        ({"method": "l-estimate"}, "20 non-negative"),
        ({"norm": sm.robust.norms.HuberT()}, "belongs to method='m-estimate'"),
    ],
)
def test_impossible_options_are_refused(res, options, message):
    with pytest.raises(JackknifeError, match=message):
        res.fit_robust(**options)
