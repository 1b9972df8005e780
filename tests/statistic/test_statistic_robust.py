"""Robust means of any statistic's pseudo-values, against literal recomputation."""

import pickle
import sys
import threading
import types

import joblib
import numpy as np
import pytest
from old_results import saved_in_format_1
from oracles import close, frame, jackknife_cov
from scipy import stats

import jackreg
from jackreg import JackknifeError, JackknifeWarning, jackknife_statistic
from jackreg.models.statistic.robust import outer_groups


def ratio_and_correlation(data):
    return np.array([data[:, 0].mean() / data[:, 1].mean(), np.corrcoef(data.T)[0, 1]])


def trimmed_pseudovalues(data, statistic, units, count):
    names = np.unique(units)
    deleted = np.array([statistic(data[units != name]) for name in names])
    values = len(names) * statistic(data) - (len(names) - 1) * deleted
    return np.sort(values, axis=0)[count : len(names) - count].mean(axis=0)


@pytest.mark.parametrize("grouped", [False, True])
def test_literal_double_jackknife(grouped):
    data = frame(30)[["y", "x"]].to_numpy()
    units = np.arange(30) % 11 if grouped else np.arange(30)
    count = 1 if grouped else 3
    res = jackknife_statistic(data, ratio_and_correlation, groups=units if grouped else None)
    robust = res.fit_robust()
    outer = [
        trimmed_pseudovalues(data[units != u], ratio_and_correlation, units[units != u], count)
        for u in np.unique(units)
    ]
    close(robust.params, trimmed_pseudovalues(data, ratio_and_correlation, units, count))
    close(robust.cov_params(), jackknife_cov(outer))
    close(robust.pseudovalues(), res.pseudovalues())
    assert (robust.df == len(outer) - 1).all()
    assert (robust.trimmed.sum(axis=0) == 2 * count).all()


def test_many_units_are_deleted_in_groups_that_ignore_sorting():
    x = np.sort(np.random.default_rng(0).normal(size=500))
    robust, outer = jackknife_statistic(x, np.mean).fit_robust(), outer_groups(500)
    close(robust.params, stats.trim_mean(x, 0.1))
    literal = jackknife_cov([stats.trim_mean(x[outer != g], 0.1) for g in range(50)])
    close(robust.bse**2, literal[0, 0], 1e-7)
    assert 0.7 < robust.bse / stats.mstats.trimmed_stde(x, (0.1, 0.1)) < 1.3
    assert "50 random groups of rows" in " ".join(str(robust.summary()).split())


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "m-estimate"}, {"method": "l-estimate", "weights": np.hanning(21) / 10}],
)
def test_a_mean_is_a_regression_on_a_constant(options):
    data = frame(21)
    ours = jackknife_statistic(data["y"], np.mean).fit_robust(**options)
    regression = jackreg.ols("y ~ 1", data).fit().fit_robust(**options)
    for name in ("params", "bse", "bse_winsorized", "pvalues"):
        close([getattr(ours, name)], getattr(regression, name), 1e-7)
    assert ours.trimmed.index.equals(data.index)


def test_skipped_rows_are_no_units():
    x = frame(20)["y"].to_numpy()
    with pytest.warns(JackknifeWarning, match="skips"):
        res = jackknife_statistic(np.r_[np.nan, x], np.nanmean)
    close(res.fit_robust().bse, jackknife_statistic(x, np.mean).fit_robust().bse)


def test_workers_change_nothing():
    res = jackknife_statistic(frame(20)["y"].to_numpy(), np.std)
    with joblib.parallel_config(backend="threading"):
        assert res.fit_robust(n_jobs=2).bse == res.fit_robust().bse


@pytest.mark.parametrize(
    ("made_with", "options", "message"),
    [
        ({"d": 2}, {}, "d=2"),
        ({"n_resamples": 5, "rng": 0}, {}, "n_resamples"),
        ({"groups": 2}, {}, "at least 3 groups"),
        ({}, {"method": "trimmed-rows"}, "'trimmed-rows' ranks"),
        ({}, {"method": "mean"}, "from 'trimmed', 'l-estimate', 'm-estimate'"),
        ({}, {"iterate": True}, "iterate=True"),
        ({}, {"trim": 0.5}, "trim=0.5"),
    ],
)
def test_refusals(made_with, options, message):
    res = jackknife_statistic(frame(12)["y"].to_numpy(), np.mean, **made_with)
    with pytest.raises(JackknifeError, match=message):
        res.fit_robust(**options)


def test_too_much_work_is_refused_before_any_call(monkeypatch):
    calls = []
    res = jackknife_statistic(np.arange(30.0), lambda x: calls.append(1) or x.mean())
    calls.clear()
    monkeypatch.setattr("jackreg.core.refits.loop._MAX_REFITS", 100)
    with pytest.raises(JackknifeError, match=r"beyond the limit.*groups="):
        res.fit_robust()
    assert not calls


def test_later_changes_give_the_first_answer_or_an_error():
    x, factor = frame(15)["y"].to_numpy(copy=True), [1.0]
    res = jackknife_statistic(x, lambda v: factor[0] * v.std())
    before = res.fit_robust().bse
    x[:5] = 0
    assert res.fit_robust().bse == before
    factor[0] = 1.001
    with pytest.raises(JackknifeError, match="no longer gives"):
        res.fit_robust()


def test_rounding_that_two_jackknives_multiply_draws_a_warning():
    x = 4000 + np.random.default_rng(0).normal(size=30)
    res = jackknife_statistic(x, lambda v: np.float32(v.mean()))
    with pytest.warns(JackknifeWarning, match="Two jackknives"):
        res.fit_robust()


def test_a_saved_result_still_fits():
    res = jackknife_statistic(frame(15)["y"], np.std)
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(res))))
    assert str(loaded.fit_robust().summary()) == str(res.fit_robust().summary())


def mean_of_y(data):
    return data["y"].mean()


def test_what_cannot_be_pickled_does_not_stop_saving():
    locked = frame(12).assign(lock=threading.Lock())
    for data, statistic in [(frame(12), lambda d: d["y"].mean()), (locked, mean_of_y)]:
        res = jackknife_statistic(data, statistic)
        loaded = pickle.loads(pickle.dumps(res))
        assert loaded.bse == res.bse
        with pytest.raises(JackknifeError, match="could not be saved"):
            loaded.fit_robust()


def test_a_statistic_that_is_gone_does_not_stop_loading(monkeypatch):
    module = types.ModuleType("passing_module")
    exec("def spread(x): return x.std()", vars(module))
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, module.__name__, module)
        saved = pickle.dumps(jackknife_statistic(np.arange(9.0), module.spread))
    loaded = pickle.loads(saved)
    assert loaded.params == np.arange(9.0).std()
    with pytest.raises(JackknifeError, match="passing_module"):
        loaded.fit_robust()


def test_format_1_says_what_it_lacks():
    with pytest.raises(JackknifeError, match="earlier jackreg"):
        saved_in_format_1("statistic").fit_robust()
