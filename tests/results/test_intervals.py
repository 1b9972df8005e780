"""Bootstrap intervals: against scipy, against literal double loops, and where they degenerate."""

import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from old_results import saved_in_format_1
from oracles import close, design, frame
from scipy import stats

import jackreg
from jackreg import JackknifeError, JackknifeWarning
from jackreg.core.bootstrap import resamples as resample_errors
from jackreg.results import bootstrap as results

METHODS = ("t", "percentile", "bca", "studentized")
Y = frame(14)["y"].to_numpy()
bootstrap = jackreg.jackknife_after_bootstrap


def moments(values):
    return np.array([values.mean(), values.std()])


def from_scipy(data, statistic, replicates, method, alpha):
    return stats.bootstrap(
        (data,),
        statistic,
        vectorized=False,
        n_resamples=0,
        bootstrap_result=SimpleNamespace(bootstrap_distribution=replicates),
        method=method,
        confidence_level=1 - alpha,
    ).confidence_interval


def literal_error(statistic, drawn):
    deleted = np.array([statistic(np.delete(drawn, k)) for k in range(len(drawn))])
    return np.sqrt((len(drawn) - 1) * deleted.var(axis=0))


def literal_studentized(statistic, indices, alpha):
    every = np.arange(indices.shape[1])
    estimate = statistic(every)
    t = [(statistic(drawn) - estimate) / literal_error(statistic, drawn) for drawn in indices]
    quantiles = np.nanquantile(t, [1 - alpha / 2, alpha / 2], axis=0)
    return (estimate - literal_error(statistic, every) * quantiles).T


def least_squares(res, groups):
    """The coefficients from a list of units, with NaN for those that they do not determine."""
    x, y = design(res)
    codes = np.arange(len(y)) if groups is None else np.asarray(groups)

    def fit(units):
        rows = np.concatenate([np.flatnonzero(codes == unit) for unit in units])
        inverse = np.linalg.pinv(x[rows], 1e-11)
        return np.where(np.diag(inverse @ x[rows]) > 1 - 1e-9, inverse @ y[rows], np.nan)

    return fit


@pytest.mark.parametrize("method", ["percentile", "bca"])
@pytest.mark.parametrize("data", [Y, np.round(Y / 2)], ids=["distinct", "tied"])
def test_a_statistic_matches_scipy(method, data):
    res = bootstrap(data, moments, rng=0)
    for j, statistic in enumerate([np.mean, np.std]):
        # SciPy finds ties by equality, so those that rounding has parted are put back.
        replicates, estimate = res.replicates[:, j], statistic(data)
        replicates = np.where(np.isclose(replicates, estimate, 1e-13, 0), estimate, replicates)
        expected = from_scipy(data, statistic, replicates, method, 0.2)
        close(res.conf_int(0.2, method)[j], expected)
        close(bootstrap(data, statistic, rng=0).conf_int(0.2, method), expected)


@pytest.mark.parametrize("method", ["percentile", "bca"])
@pytest.mark.parametrize("groups", [None, "g"])
def test_a_regression_matches_scipy(method, groups):
    data = frame(60).assign(g=np.arange(60) % 15)
    res = jackreg.wls("y ~ x + z", data, weights="w").fit(cov_kwds={"groups": groups})
    boot, fit = res.bootstrap(500, rng=0), least_squares(res, data.get(groups))
    units = np.arange(boot.indices.shape[1])
    expected = from_scipy(units, lambda own: fit(own)[1], boot.replicates["x"].values, method, 0.1)
    close(boot.conf_int(0.1, method).loc["x"], expected)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_studentized_matches_a_double_loop(n_jobs):
    res = bootstrap(pd.Series(Y), lambda s: {"m": s.mean(), "s": s.std(ddof=0)}, **few(n_jobs))
    limits = res.conf_int(0.1, "studentized")
    assert list(limits.index) == ["m", "s"]
    close(limits, literal_studentized(lambda rows: moments(Y[rows]), res.indices, 0.1))


def few(n_jobs=1):
    return {"n_resamples": 60, "rng": 0, "n_jobs": n_jobs}


@pytest.mark.filterwarnings("ignore::jackreg.JackknifeWarning")
@pytest.mark.parametrize("batched", [True, False])
@pytest.mark.parametrize("groups", [None, "g"])
@pytest.mark.parametrize("terms", ["x + z", "x + rare", "x + z + I(2 * z)", "x + C(g)"])
def test_a_studentized_regression_matches_a_double_loop(terms, groups, batched, monkeypatch):
    if not batched:
        monkeypatch.setattr(resample_errors, "_BATCH_NUMBERS", 1)
    data = frame(44).assign(g=np.arange(44) % 10, rare=1.0 * (np.arange(44) < 3))
    res = jackreg.wls(f"y ~ {terms}", data, weights="w").fit(cov_kwds={"groups": groups})
    boot, fit = res.bootstrap(40, rng=0), least_squares(res, data.get(groups))
    chosen = [list(res.params.index).index("x")]
    if "C(g)" not in terms:
        chosen = np.flatnonzero(np.isfinite(boot.bse))
    limits = boot.conf_int(0.2, "studentized").to_numpy()
    expected = literal_studentized(lambda own: fit(own)[chosen], boot.indices, 0.2)
    assert np.isfinite(expected).all()
    close(limits[chosen], expected, 1e-8)
    assert np.isnan(limits[np.isnan(boot.bse)]).all()


def test_a_gross_outlier_costs_the_studentized_interval_no_accuracy():
    y = np.r_[Y, 1e7]
    boot = jackreg.OLS(y, np.ones((15, 1))).fit().bootstrap(200, rng=0)
    expected = literal_studentized(lambda rows: y[rows].mean(), boot.indices, 0.1)
    close(boot.conf_int(0.1, "studentized")[0], expected, 1e-7)


def test_resamples_that_lose_rank_are_counted():
    res = jackreg.ols("y ~ x + t", frame().assign(t=1.0 * (np.arange(40) < 3))).fit()
    with pytest.warns(JackknifeWarning, match="lose rank"):
        boot = res.bootstrap(300, rng=0)
    treated = (boot.indices < 3).sum(axis=1)
    with pytest.warns(JackknifeWarning, match=f"{np.sum(treated == 0)} of 300 .* estimate t"):
        limits = boot.conf_int(method="percentile")
    close(limits, boot.replicates.quantile([0.025, 0.975]).T)
    with pytest.warns(JackknifeWarning, match=f"{np.sum(treated < 2)} of 300 .* error for t,"):
        boot.conf_int(method="studentized")


def test_each_distinct_row_is_deleted_once_and_only_on_first_use():
    calls = []
    res = bootstrap(Y, lambda v: calls.append(len(v)) or v.mean(), **few())
    assert calls.count(13) == 14
    res.conf_int(0.1, "studentized")
    res.conf_int(0.2, "studentized")
    assert calls.count(13) == 14 + sum(len(set(drawn)) for drawn in res.indices)


def test_too_much_work_is_refused_before_any_is_done():
    calls = []
    res = bootstrap(np.arange(20_000.0), lambda v: calls.append(1) or v.mean(), rng=0)
    with pytest.raises(JackknifeError, match=r"beyond the limit.*method='bca'"):
        res.conf_int(method="studentized")
    assert "BCa" not in str(res.summary())
    pickle.dumps(res)
    assert len(calls) == 1001


def test_bad_options_are_refused():
    res = bootstrap(Y, np.mean, **few())
    with pytest.raises(JackknifeError, match="Choose from 't', 'percentile'"):
        res.conf_int(method="basic")
    for method in METHODS:
        with pytest.raises(JackknifeError, match="alpha=95"):
            res.conf_int(95, method)


@pytest.mark.parametrize("as_regression", [False, True])
def test_zero_errors_in_resamples_give_an_infinite_limit(as_regression):
    y = np.r_[np.full(10, 0.1), 1.1, 1.1]
    res = bootstrap(y, np.mean, n_resamples=200, rng=0)
    zeros = np.sum(np.ptp(y[res.indices], axis=1) == 0)
    if as_regression:
        res = jackreg.OLS(y, np.ones((12, 1))).fit().bootstrap(indices=res.indices)
    with pytest.warns(JackknifeWarning, match=f"{zeros} of 200 resamples .* is zero"):
        lower, upper = np.ravel(res.conf_int(method="studentized"))
    assert (np.isfinite(lower), upper) == (True, np.inf)


def test_replicates_on_one_side_have_no_bca_interval():
    res = bootstrap(np.arange(30.0), lambda v: len(set(v)), **few())
    with pytest.warns(JackknifeWarning, match="one side of the estimate"):
        assert np.isnan(res.conf_int(method="bca")).all()
    assert "one side" in " ".join(str(res.summary()).split())


def test_deletions_that_all_agree_are_flagged():
    res = bootstrap(np.repeat([1.0, 2, 3], [5, 3, 5]), np.median, n_resamples=200, rng=0)
    with pytest.warns(JackknifeWarning, match="not for skewness"):
        close(res.conf_int(method="bca"), [1, 3])
    with pytest.warns(JackknifeWarning, match="does not exist"):
        assert np.isnan(res.conf_int(method="studentized")).all()


@pytest.mark.parametrize("method", METHODS[1:])
def test_constant_data_and_too_few_resamples_are_flagged(method):
    with pytest.warns(JackknifeWarning, match="same value"):
        res = bootstrap(np.full(9, 0.3), np.mean, **few())
    with pytest.warns(JackknifeWarning, match="is a point"):
        close(res.conf_int(method=method), [0.3, 0.3])
    with pytest.warns(JackknifeWarning, match="too few resamples"):
        bootstrap(Y, np.mean, **few()).conf_int(0.01, method)


def test_the_number_of_resamples_that_is_asked_for_is_enough():
    with pytest.warns(JackknifeWarning, match="at least 199 "):
        bootstrap(Y, np.mean, n_resamples=198, rng=0).conf_int(0.01, "percentile")
    bootstrap(Y, np.mean, n_resamples=199, rng=0).conf_int(0.01, "percentile")


def test_later_changes_to_the_data_change_nothing():
    def both(y, x):
        return bootstrap(y, np.mean, **few()), jackreg.OLS(y, x).fit().bootstrap(60, rng=0)

    y, x = frame()[["y"]].to_numpy().ravel().copy(), frame()[["x", "z"]].to_numpy().copy()
    changed, kept = both(y, x), both(y.copy(), x.copy())
    y[:5], x[:5] = 100, -3
    for one, other in zip(changed, kept, strict=True):
        for method in METHODS:
            close(one.conf_int(0.4, method), other.conf_int(0.4, method))


def test_a_statistic_that_has_changed_is_refused():
    power = [1]
    res = bootstrap(frame()["x"], lambda v: np.mean(v ** power[0]), **few())
    power[0] = 2
    for method in ("bca", "studentized"):
        with pytest.raises(JackknifeError, match="no longer gives"):
            res.conf_int(method=method)


def test_a_statistic_that_fails_on_deletions_still_has_its_bootstrap():
    res = bootstrap(Y, lambda v: v.reshape(2, 7).mean(), **few())
    assert "percentile" in str(res.summary())
    assert "noisy" in res.plot().axes[0].get_xlabel()
    with pytest.raises(JackknifeError, match="without row 0"):
        res.conf_int(method="bca")


def test_saved_results_give_the_same_intervals():
    data = frame().assign(g=np.arange(40) % 10)
    grouped = jackreg.ols("y ~ x", data).fit(cov_kwds={"groups": "g"})
    for res in (bootstrap(data["y"], np.mean, **few()), grouped.bootstrap(60, rng=0)):
        loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(res))))
        for method in METHODS:
            close(loaded.conf_int(0.4, method), res.conf_int(0.4, method), 1e-13)


def test_a_saved_lambda_keeps_what_was_computed():
    res = bootstrap(Y, lambda v: v.mean(), **few())
    early = pickle.loads(pickle.dumps(res))
    close(early.conf_int(0.4, "bca"), res.conf_int(0.4, "bca"))
    with pytest.raises(JackknifeError, match="could not be saved"):
        early.conf_int(0.4, "studentized")
    limits = res.conf_int(0.4, "studentized")
    close(pickle.loads(pickle.dumps(res)).conf_int(0.4, "studentized"), limits)


def test_a_result_loads_where_its_statistic_is_missing(monkeypatch):
    saved = pickle.dumps(bootstrap(Y, moments, **few()))
    monkeypatch.delattr(sys.modules[__name__], "moments")
    with pytest.raises(JackknifeError, match="cannot be loaded here"):
        pickle.loads(saved).conf_int(method="studentized")


def test_format_1_gives_the_percentile_interval():
    res = saved_in_format_1("bootstrap")
    close(res.conf_int(0.1, "percentile"), res.replicates.quantile([0.05, 0.95]).T)
    assert "noisy" in res.plot().axes[0].get_xlabel()
    for method in ("bca", "studentized"):
        with pytest.raises(JackknifeError, match="did not keep"):
            res.conf_int(method=method)


def test_the_summary_shows_the_intervals():
    res = bootstrap(Y, np.mean, rng=0)
    shown = [float(cell.data) for cell in res.summary(0.1).tables[3][-1][1:]]
    close(shown, np.r_[res.conf_int(0.1, "percentile"), res.conf_int(0.1, "bca")], atol=1e-3)


@pytest.mark.parametrize(
    ("n", "count", "member"),
    [(20, 50, "se_wjab"), (400, 200, "se_wjab"), (20, 1000, "se_debiased")],
)
def test_the_summary_advises_the_nearer_standard_error(n, count, member):
    rng, misses = np.random.default_rng(0), []
    for x in rng.normal(size=(40, n)):
        indices = rng.integers(n, size=(count, n))
        res = bootstrap(x, np.mean, indices=indices, replicates=x[indices].mean(axis=1))
        true = jackreg.jackknife_statistic(x, lambda v: v.std() / len(v) ** 0.5).bse
        misses.append(np.array([res.se_wjab(), res.se_debiased]) / true - 1)
    assert ["se_wjab", "se_debiased"][np.square(misses).mean(axis=0).argmin()] == member
    assert f"({member})" in str(res.summary())


def test_the_plot_finds_an_outlier_among_ten_thousand_rows(monkeypatch):
    y = np.r_[np.random.default_rng(0).normal(size=9999), 5]
    drawn, draw = [], results.plots.after_bootstrap

    def spy(panel, influence, *rest, xlabel):
        drawn.append(influence)
        draw(panel, influence, *rest, xlabel=xlabel)

    monkeypatch.setattr(results.plots, "after_bootstrap", spy)
    bootstrap(y, np.mean, n_resamples=100, rng=0).plot()
    jackreg.OLS(y, np.ones((len(y), 1))).fit().bootstrap(100, rng=0).plot()
    close(drawn, [stats.zscore(y)] * 2, 1e-7)


def test_the_plot_says_when_it_cannot_afford_the_deletions(monkeypatch):
    monkeypatch.setattr(results, "_PLOT_SECONDS", 0)
    res = bootstrap(frame()["y"], np.mean, **few())
    assert "noisy" in res.plot().axes[0].get_xlabel()
    res.conf_int(0.4, "bca")
    assert "noisy" not in res.plot().axes[0].get_xlabel()
