"""The weighted delete-d jackknife against brute force, its identities and its sampler."""

import numpy as np
import pytest
import statsmodels.api as sm
from oracles import close, design, every_subset, frame
from scipy import stats

import jackreg
from jackreg import JackknifeError, JackknifeWarning
from jackreg.core.subsets.sampling import volume_subsets


@pytest.mark.parametrize("d", range(1, 8))
@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ f"], ids=["regular", "singular subsets"])
def test_every_d_matches_brute_force(d, formula):
    res = jackreg.wls(formula, frame(10), weights="w").fit(
        cov_type="jk-delete-d", cov_kwds={"d": d}
    )
    subsets, weights, fits, k = every_subset(*design(res), d)
    gaps, ours, live = fits - res.params.to_numpy(), res.delete_d(d), weights > 0
    assert ours.exact
    assert ours.mc_error == 0
    assert np.array_equal(ours.subsets, subsets)
    close(ours.weights, weights)
    close(ours.params_deleted[live], fits[live], 1e-7)
    assert ours.params_deleted[~live].isna().all().all()
    close(ours.pseudovalues[live], res.params.to_numpy() - k * gaps[live], 1e-7)
    close(res.cov_params(), k * gaps.T * weights @ gaps)
    close(ours.cov_params(), res.cov_params())
    close(ours.third_moment_printed, k * weights @ gaps**3, 1e-6)
    close(ours.weights[live] @ ours.params_deleted[live], res.params)


def test_identities():
    res = jackreg.ols("y ~ x + z", frame(12)).fit()
    close(res.delete_d(1).bse, res.HC2_se)
    close(res.delete_d(9).cov_params(), res.scale * res.normalized_cov_params)


def test_the_matrix_form_over_several_tiles_matches_enumeration():
    res = jackreg.ols("y ~ x + z", frame(700)).fit()
    pairs = res.delete_d(2)
    gaps = pairs.params_deleted.to_numpy() - res.params.to_numpy()
    close(pairs.cov_params(), (700 - 2 - 3 + 1) / 2 * gaps.T * pairs.weights @ gaps)


@pytest.mark.parametrize("d", [2, 4])
def test_sampler_frequencies_match_enumeration(d):
    x = sm.add_constant([0.0, 1, 2, 3, 4, 5, 6, 40])
    res = jackreg.OLS(np.random.default_rng(0).normal(size=8), x).fit()
    subsets, weights, _, _ = every_subset(*design(res), d)
    budget = len(subsets) - 1
    drawn = np.vstack(
        [res.delete_d(d, n_resamples=budget, rng=s).subsets for s in range(12_000 // budget)]
    )
    counts = [(drawn == subset).all(axis=1).sum() for subset in subsets]
    assert sum(counts) == len(drawn)
    assert stats.chisquare(counts, weights * len(drawn)).pvalue > 0.001


def test_sampling_reaches_its_target_and_repeats():
    res = jackreg.ols("y ~ z + f", frame(300)).fit()
    first, again = res.delete_d(150, rng=1), res.delete_d(150, rng=1)
    assert not first.exact
    assert 0.005 < first.mc_error < 0.01
    assert first.bse.equals(again.bse)
    gaps = first.params_deleted.to_numpy() - res.params.to_numpy()
    close(first.cov_params(), 147 / 150 * gaps.T @ gaps / len(gaps))
    x, y = design(res)
    kept = np.delete(np.arange(300), first.subsets[-1])
    close(first.params_deleted.iloc[-1], np.linalg.lstsq(x[kept], y[kept], rcond=None)[0])
    summary = res.get_robustcov_results("jk-delete-d", d=150, rng=1).summary()
    assert f"{first.mc_error:.2%}" in str(summary)


def test_the_monte_carlo_error_is_honest_when_one_row_dominates():
    data = frame(60)
    data.loc[0, "z"] = 60
    res = jackreg.ols("y ~ z", data).fit()
    exact = res.delete_d(3).bse["z"]
    for seed in range(10):
        sampled = res.delete_d(3, n_resamples=2000, rng=seed)
        assert abs(sampled.bse["z"] / exact - 1) < 3 * sampled.mc_error


def test_a_budget_enumerates_when_it_covers_all_subsets():
    res = jackreg.ols("y ~ x", frame(10)).fit()
    assert res.delete_d(3, n_resamples=120).exact
    assert res.delete_d(3, n_resamples=119, rng=0).subsets.shape == (119, 3)
    assert res.delete_d(1, n_resamples=10).exact
    assert res.delete_d(1, n_resamples=9, rng=0).subsets.shape == (9, 1)


def test_a_level_of_one_row_is_flagged():
    data = frame(12).assign(single=np.arange(12) == 4)
    with pytest.warns(JackknifeWarning, match="row 4 loses rank"):
        res = jackreg.ols("y ~ single + x", data).fit(cov_type="jk-delete-d", cov_kwds={"d": 2})
    _, weights, fits, k = every_subset(*design(res), 2)
    close(res.bse["x"] ** 2, k * weights @ (fits[:, 2] - res.params["x"]) ** 2)
    assert res.bse.isna().tolist() == [False, True, False]


def test_impossible_work_is_refused():
    res = jackreg.ols("y ~ x", frame(100)).fit()
    for d in (0, 99, 1.5, True):
        with pytest.raises(JackknifeError, match="from 1 to 98"):
            res.delete_d(d)
    with pytest.raises(JackknifeError, match="beyond the limit.*n_resamples"):
        res.delete_d(9, n_resamples=10**13)


@pytest.mark.parametrize("d", [1, 3, 6, 9])
def test_third_moment_of_a_mean_is_m3_over_n_squared(d):
    y = np.random.default_rng(0).lognormal(size=12)
    res, expected = jackreg.OLS(y, np.ones(12)).fit(), np.mean((y - y.mean()) ** 3) / 12**2
    close(res.delete_d(d).third_moment, [expected])
    close(res.nonlinear(lambda b: b[0], "jk-delete-d", d=d).third_moment, expected)


def test_proposed_rows_are_drawn_in_proportion_to_their_volume():
    x = np.random.default_rng(0).lognormal(size=(8, 2))
    q, rng = np.linalg.qr(x)[0], np.random.default_rng(1)
    drawn = volume_subsets(rng, q, 1 - np.sum(q**2, axis=1), 2, 100_000)
    subsets, weights, *_ = every_subset(x, np.zeros(8), 2)
    shares = [np.mean((drawn == subset).all(axis=1)) for subset in subsets]
    assert np.all(np.abs(shares - weights) < 4 * np.sqrt(weights / len(drawn)))


def test_a_wide_design_is_sampled_to_its_exact_value():
    rng = np.random.default_rng(0)
    res = jackreg.OLS(rng.normal(size=300), rng.normal(size=(300, 20))).fit()
    sampled = res.delete_d(2, n_resamples=30_000, rng=0)
    close(sampled.bse, res.delete_d(2).bse, rtol=4 * sampled.mc_error)
