"""Functions of JEWLS and rank regression, against t_test and literal refits."""

import pickle

import numpy as np
import pytest
from old_results import saved_in_format_1
from oracles import close, frame, jackknife_cov

import jackreg
from jackreg import JackknifeError, JackknifeWarning

X = np.column_stack([np.ones(5), np.arange(5.0)])
TABLE = (X @ [4, 2])[:, None] + np.random.default_rng(0).normal(size=(5, 8)) * (1 + X[:, 1:]) / 3
UNEQUAL = np.where(np.arange(8) < np.array([[8], [5], [6], [8], [4]]), TABLE, np.nan)
FITS = {
    "paired": lambda: jackreg.JEWLS(TABLE, X).fit(),
    "halves": lambda: jackreg.JEWLS(TABLE, X).fit("halves"),
    "single": lambda: jackreg.JEWLS(TABLE, X).fit("single"),
    "unequal": lambda: jackreg.JEWLS(UNEQUAL, X).fit(),
    "rank": lambda: jackreg.rank_regression("y ~ x", frame()).fit(),
    "rank groups": lambda: jackreg.rank_regression("y ~ x", frame()).fit(groups="g"),
}


def ratio(b):
    b = np.asarray(b)
    return b[..., 0] / b[..., 1]


def ewls(table):
    root = np.sqrt(np.isfinite(table).sum(axis=1) / np.nanvar(table, axis=1, ddof=1))
    return np.linalg.lstsq(X * root[:, None], np.nanmean(table, axis=1) * root, rcond=None)[0]


def assert_agrees_with_t_test(res, rows):
    rows = np.array(rows, dtype=float)
    ours, test = res.nonlinear(lambda b: rows @ np.nan_to_num(b)), res.t_test(rows)
    close(ours.params, test.effect, 1e-8)
    close(ours.bse, np.ravel(test.sd), 1e-8)
    close(ours.pvalues, np.ravel(test.pvalue), 1e-6)
    close(ours.conf_int(), test.conf_int(), 1e-7)
    return ours


@pytest.mark.parametrize("name", FITS)
def test_a_linear_function_is_a_t_test_before_and_after_saving(name):
    res, rows = FITS[name](), np.array([[1, 0], [1, 2.5]])
    for each in (res, pickle.loads(pickle.dumps(res))):
        ours = pickle.loads(pickle.dumps(assert_agrees_with_t_test(each, rows)))
        close(ours.pseudovalues(), np.asarray(res.pseudovalues()) @ rows.T)
        close(ours.t_test([1, -1]).pvalue, res.t_test([0, 1]).pvalue, 1e-6)
        if name != "halves":  # Two deletions cannot support a joint test.
            close(ours.f_test(np.eye(2)).fvalue, res.f_test(rows).fvalue, 1e-6)
        assert "Estimates compared" in str(ours.summary())


@pytest.mark.parametrize("name", FITS)
def test_vectorized_changes_nothing(name):
    res = FITS[name]()
    close(res.nonlinear(ratio, vectorized=True).conf_int(), res.nonlinear(ratio).conf_int())


@pytest.mark.parametrize(("name", "count"), [("paired", 8), ("halves", 2)])
def test_jewls_literal_refits(name, count):
    res = FITS[name]()
    ours = res.nonlinear(ratio)
    deleted = ratio([ewls(np.delete(TABLE, j, axis=1)) for j in np.split(np.arange(8), count)])
    pseudovalues = count * ratio(ewls(TABLE)) - (count - 1) * deleted
    close(ours.params, ratio(res.params))
    close(ours.params_deleted, deleted)
    close(ours.params_jackknife, pseudovalues.mean())
    close(ours.bse, pseudovalues.std(ddof=1) / count**0.5)
    assert ours.df == count - 1
    close(res.nonlinear(lambda b: b).bse_delta, res.bse_ewls)


def test_unequal_jewls_literal_refits():
    variances, counts, bias = [], np.isfinite(UNEQUAL).sum(axis=1), 0
    for cell, count in enumerate(counts):
        tables = np.repeat(UNEQUAL[None], count, axis=0)
        tables[np.arange(count), cell, np.arange(count)] = np.nan
        deleted = ratio([ewls(table) for table in tables])
        variances.append(jackknife_cov(deleted)[0, 0])
        bias += (count - 1) * (deleted.mean() - ratio(ewls(UNEQUAL)))
    ours = FITS["unequal"]().nonlinear(ratio)
    close(ours.bse**2, sum(variances))
    close(ours.df, sum(variances) ** 2 / np.sum(np.square(variances) / (counts - 1)))
    close(ours.params_jackknife, ratio(ewls(UNEQUAL)) - bias)


def test_rank_literal_refits():
    data = frame(20)
    ours = jackreg.rank_regression("y ~ x + z", data).fit().nonlinear(lambda b: b["z"] / b["x"])
    fits = [jackreg.rank_regression("y ~ x + z", data.drop(i)).fit().params for i in data.index]
    deleted = [b["z"] / b["x"] for b in fits]
    close(ours.params_deleted, deleted, 1e-7)
    close(ours.bse**2, jackknife_cov(deleted)[0, 0], 1e-7)


def test_a_wide_rank_regression_keeps_each_coefficients_degrees_of_freedom(monkeypatch):
    monkeypatch.setattr("jackreg.core.adjustment.adjustment.CONDENSED_RANK", 2)
    res = jackreg.rank_regression("y ~ x + z", frame()).fit()
    close(assert_agrees_with_t_test(res, np.eye(3)).df, res.df)
    assert_agrees_with_t_test(res, np.ones((1, 3)))


def test_a_deletion_that_loses_rank():
    data = frame().assign(alone=1.0 * (np.arange(40) == 3))
    model = jackreg.rank_regression("y ~ x + alone", data)
    assert_agrees_with_t_test(model.fit(singular="drop"), [[1, 2, 1]])
    with pytest.warns(JackknifeWarning):
        res = model.fit()
    assert_agrees_with_t_test(res, [[1, 2, 0]])
    with pytest.raises(JackknifeError, match=r"without row 3 .*cannot be estimated"):
        res.nonlinear(lambda b: b["alone"])


def test_an_aliased_coefficient_is_refused():
    with pytest.warns(JackknifeWarning):
        res = jackreg.JEWLS(TABLE, X[:, [0, 1, 1]]).fit()
    close(res.nonlinear(lambda b: b[0]).bse, res.bse[0])
    with pytest.raises(JackknifeError, match="not finite"):
        res.nonlinear(lambda b: b[1])


def test_what_needs_least_squares_is_refused():
    ours = FITS["paired"]().nonlinear(ratio)
    with pytest.raises(JackknifeError, match="JEWLS and rank regression"):
        ours.fit_robust()
    with pytest.raises(JackknifeError, match="JEWLS and"):
        _ = ours.third_moment_printed


def test_format_1():
    assert_agrees_with_t_test(saved_in_format_1("jewls"), [[1, 2]])
    rank = saved_in_format_1("rank")
    assert_agrees_with_t_test(rank, [[0, 2]])
    with pytest.raises(JackknifeError, match="depends on the intercept"):
        rank.nonlinear(ratio)
