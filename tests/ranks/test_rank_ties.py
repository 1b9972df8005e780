"""Rank estimates on tied and rounded data, on times, and on arrays that change later."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from oracles import close, frame
from rank_oracles import LOCATION_PHI, pairs
from scipy import stats

import jackreg
from jackreg import JackknifeError, JackknifeWarning
from jackreg.core.ranks.r_estimates import inverted_test
from jackreg.models.ranks.inputs import read_scores

SLEEP = np.array([1.2, 2.4, 1.3, 1.3, 0, 1, 1.8, 0.8, 4.6, 1.4])
COUNTS = pd.DataFrame(
    {
        "x": [1, 1, 1, 2, 2, 1, 2, 2, 1, 1, 2, 1, 1, 2, 0],
        "y": [1, 1, 1, 4, 2, 1, 3, 2, 2, 3, 4, 2, 1, 2, 0],
    }
)


@pytest.mark.parametrize("scores", ["wilcoxon", *LOCATION_PHI])
@pytest.mark.parametrize(
    "x", [SLEEP, SLEEP * 1e-7, (SLEEP + 97.3 * np.arange(10)) - 97.3 * np.arange(10), SLEEP + 1e6]
)
def test_an_interval_that_ties_shorten_is_reported(x, scores):
    with pytest.warns(JackknifeWarning, match="Heavy ties make the 95% interval"):
        jackreg.r_estimate(x, scores=scores)


@pytest.mark.parametrize("two", [False, True])
@pytest.mark.parametrize(("n", "step"), [(10, 0.3), (20, 0.1), (50, 0.3), (300, 0.03)])
def test_intervals_from_rounded_data_cover_or_warn(n, step, two):
    rng, missed = np.random.default_rng(n), 0
    for shift in rng.random(150):
        x, y = np.round((rng.normal(size=(2, n)) + np.array([[shift], [0]])) / step) * step
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            low, high = jackreg.hodges_lehmann(x, y if two else None).conf_int()
        missed += not (caught or low <= shift <= high)
    assert missed <= stats.binom.ppf(0.99, 150, 0.05)


def test_fine_rounding_changes_little_and_draws_no_warning():
    x = np.random.default_rng(0).normal(size=60)
    close(jackreg.hodges_lehmann(x.round(4)).bse, jackreg.hodges_lehmann(x).bse, 0.01)


def test_deletions_that_differ_by_cancellation_alone_are_degenerate():
    before = 10.1 * np.arange(30)
    changes = (before + np.repeat([0.1, 0.2, 0.3], [4, 22, 4])) - before
    with pytest.warns(JackknifeWarning, match="degenerate"):
        assert np.isnan(jackreg.hodges_lehmann(changes).pvalues)


def test_an_exact_interval_of_no_length_is_explained():
    with pytest.warns(JackknifeWarning, match="degenerate"):
        res = jackreg.hodges_lehmann(np.repeat([2, 3, 4], [20, 100, 30]))
    with pytest.warns(JackknifeWarning, match="exact interval to a point"):
        assert res.conf_int(method="exact").tolist() == [3, 3]


@pytest.mark.parametrize("two", [False, True])
def test_the_inverted_test_equals_the_normal_approximation_by_hand(two):
    x, y = np.sort(np.random.default_rng(0).normal(size=(2, 20)))
    y = y if two else None
    sums = np.sort(pairs(x, y))
    variance = 20 * 20 * 41 / 12 if two else 20 * 21 * 41 / 24
    k = int(len(sums) / 2 + stats.norm.ppf(0.025) * variance**0.5)
    limits = inverted_test(x, y, read_scores("wilcoxon", None, signed=not two), 0.05)
    close(limits, sums[[k, -1 - k]])


@pytest.mark.parametrize(
    ("data", "scale"),
    [
        (COUNTS[::-1], 1),
        (COUNTS.assign(y=COUNTS["y"] + 100), 1),
        (COUNTS.assign(y=COUNTS["y"] * 0.1 + 1e4), 0.1),
        (COUNTS.assign(y=COUNTS["y"] * -1e-9), 1e-9),
    ],
)
def test_tied_residuals_give_one_answer(data, scale):
    results = []
    for each in (data, COUNTS):
        with pytest.warns(JackknifeWarning, match="Heavy ties|degenerate") as caught:
            results.append(jackreg.rank_regression("y ~ x", each).fit())
        assert any("Heavy ties" in str(warning.message) for warning in caught)
    close(results[0].bse / scale, results[1].bse)


@pytest.mark.parametrize(("shift", "scale"), [(1e11, 1), (0, 1e-100), (0, 1e100)])
def test_a_remote_level_or_scale_is_not_taken_for_an_exact_fit(shift, scale):
    data = frame().assign(y=lambda d: (d["y"] + shift) - shift)
    moved = data.assign(y=data["y"] * scale + shift)
    res, expected = (jackreg.rank_regression("y ~ x + z", each).fit() for each in (moved, data))
    close(res.bse / scale, expected.bse)


@pytest.mark.parametrize("level", [0, 2000])
def test_an_exact_fit_of_many_rows_is_degenerate(level):
    data = frame(300).assign(x=lambda d: d["x"] + level, y=lambda d: 0.1 * d["x"] - 0.7 * d["z"])
    with pytest.warns(JackknifeWarning, match="degenerate"):
        assert jackreg.rank_regression("y ~ x + z", data).fit().pvalues.isna().all()


def test_ties_at_the_median_are_reported_for_the_intercept():
    y = np.random.default_rng(0).normal(size=100).round(0) + np.r_[np.zeros(60), np.arange(40) / 99]
    with pytest.warns(JackknifeWarning, match="residuals at their median"):
        jackreg.rank_regression("y ~ 1", {"y": y}).fit()


def test_a_rounded_response_with_a_continuous_regressor_draws_no_warning():
    data = frame(80)
    res, fine = (
        jackreg.rank_regression("y ~ z", data.round({"y": digits})).fit() for digits in (2, 12)
    )
    close(res.bse, fine.bse, 0.05)


SECONDS = [1.0, 2.5, 4.25, 8.0, 17.0]


@pytest.mark.parametrize(
    "durations",
    [
        pd.Series(pd.to_timedelta(SECONDS, unit="s")),
        pd.to_timedelta(SECONDS, unit="s").to_numpy().astype("timedelta64[ms]"),
        [datetime.timedelta(seconds=each) for each in SECONDS],
    ],
)
def test_durations_count_in_one_unit(durations):
    with pytest.warns(JackknifeWarning, match="x holds durations.*nanoseconds"):
        res = jackreg.hodges_lehmann(durations)
    close(res.params_deleted, 1e9 * jackreg.hodges_lehmann(SECONDS).params_deleted)


@pytest.mark.filterwarnings("ignore:x holds durations")
def test_a_missing_duration_is_missing():
    with pytest.raises(JackknifeError, match="x is missing in row 5"):
        jackreg.hodges_lehmann(pd.to_timedelta([*SECONDS, None], unit="s"))


DATES = pd.Series(pd.date_range("2020-01-01", periods=5), name="when")


@pytest.mark.parametrize(
    "dates", [DATES, DATES.dt.tz_localize("UTC"), DATES.dt.date, DATES.to_frame()]
)
def test_dates_are_refused_by_name(dates):
    with pytest.raises(JackknifeError, match=r"y \(column 'when'\) holds dates"):
        jackreg.r_estimate(SECONDS, dates, scores="normal")


def test_durations_are_not_compared_with_plain_numbers():
    with pytest.raises(JackknifeError, match="only one of x and y"):
        jackreg.hodges_lehmann(pd.to_timedelta(SECONDS, unit="s"), SECONDS)


def test_a_sample_that_changes_later_alters_nothing():
    x = np.sort(frame()["y"])
    res, expected = jackreg.hodges_lehmann(x), jackreg.hodges_lehmann(x.copy())
    x *= 100
    close(res.conf_int(method="exact"), expected.conf_int(method="exact"))


def test_a_frame_that_changes_later_alters_no_regression():
    values = np.array(frame()[["y", "x"]], order="F")
    model = jackreg.rank_regression("y ~ x", pd.DataFrame(values, columns=["y", "x"], copy=False))
    res, expected = model.fit(), jackreg.rank_regression("y ~ x", frame()).fit()
    values *= 100
    for each in (res, model.fit()):
        close(each.bse, expected.bse)
        close([each.resid, each.fittedvalues], [expected.resid, expected.fittedvalues])


def test_the_rank_test_sees_ties_through_rounding():
    a = np.array([1.3, 2.4, 3.1, 4.7, 5.2, 6.9, 7.4, 8.8])
    b = np.array([1.1, 2.2, 3.3, 4.5, 5.0, 6.1, 7.0, 8.4])
    with warnings.catch_warnings(action="ignore", category=jackreg.JackknifeWarning):
        expected = jackreg.hodges_lehmann(np.round(10 * (a - b))).pvalue_exact
        for differences in (a - b, (a + 100) - (b + 100)):
            assert jackreg.hodges_lehmann(differences).pvalue_exact == expected
