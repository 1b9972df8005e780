"""JEWLS against literal recomputation, and its error rates on the paper's designs."""

import numpy as np
import pytest
from experiments import X, ewls, factorial, long, responses
from oracles import close, jackknife_cov
from scipy import stats

import jackreg
from jackreg import JackknifeError, JackknifeWarning


@pytest.mark.parametrize("m", [3, 4, 9])
@pytest.mark.parametrize("outlier", [0, 1e6])
def test_deletions_match_recomputation(m, outlier):
    table = responses(m)
    table[2, 1] += outlier
    res = jackreg.JEWLS(table, X).fit()
    pseudo = np.array(
        [m * ewls(table) - (m - 1) * ewls(np.delete(table, j, axis=1)) for j in range(m)]
    )
    close(res.pseudovalues(), pseudo)
    close(res.params, pseudo.mean(axis=0))
    close(res.cov_params(), np.cov(pseudo.T) / m)
    close(res.pvalues, stats.ttest_1samp(pseudo, 0).pvalue, 1e-7)
    close(res.params_ewls, ewls(table))
    close(res.bse_ewls**2, np.diag(np.linalg.inv(X.T * (m / table.var(axis=1, ddof=1)) @ X)))


@pytest.mark.parametrize("m", [4, 7])
def test_halves(m):
    table, h = responses(m), m // 2
    pseudo = [2 * ewls(table) - ewls(np.delete(table, np.s_[s : s + h], axis=1)) for s in (0, h)]
    res = jackreg.JEWLS(table, X).fit(method="halves")
    close(res.pseudovalues(), pseudo)
    assert res.df.tolist() == [1] * 4


@pytest.mark.parametrize("m", [4, 5, 9])
def test_the_summary_says_how_much_an_odd_number_of_halves_falls_short(m):
    # For a mean, each deletion is these weights times the runs, which have variance 1.
    kept = [np.delete(np.eye(m), np.s_[s : s + m // 2], axis=0).mean(axis=0) for s in (0, m // 2)]
    shortfall = 1 - np.linalg.norm(kept[0] - kept[1]) / 2 * np.sqrt(m)
    text = " ".join(str(jackreg.JEWLS(responses(m), X).fit(method="halves").summary()).split())
    assert (f"about {shortfall:.0%} too small" in text) == (m % 2 == 1)


def test_long_data_pair_by_label_or_by_order():
    table = responses(5)
    data, expected = long(table), jackreg.JEWLS(table, X).fit()
    shuffled = data.sample(frac=1, random_state=0)
    for res in (
        jackreg.jewls("y ~ a + b + c", data).fit(),
        jackreg.jewls("y ~ a + b + c", shuffled, replicate="run").fit(),
        jackreg.jewls("y ~ a + b + c", shuffled, replicate="run", cells=["a", "b", "c"]).fit(),
    ):
        close(res.pseudovalues(), expected.pseudovalues())
    close(res.cell_table()["variance"], table.var(axis=1, ddof=1))
    close(res.predict(data[:2]), X[[0, 0]] @ res.params)
    close(res.t_test("a = 0").pvalue, res.pvalues["a"])
    assert f"{res.heterogeneity:.4g}" in str(res.summary())
    assert len(jackreg.jewls("y ~ a", data, cells="cell").fit().cell_table()) == 8


def test_unequal_replication_deletes_single_observations():
    table = responses(6)
    table[0, 3:] = table[5, 5] = np.nan
    cov, bias = 0, 0
    for i, row in enumerate(table):
        fits = []
        for j in np.flatnonzero(~np.isnan(row)):
            less = table.copy()
            less[i, j] = np.nan
            fits.append(ewls(less))
        cov, bias = (
            cov + jackknife_cov(fits),
            bias + (len(fits) - 1) * (np.mean(fits, axis=0) - ewls(table)),
        )
    for res in (jackreg.JEWLS(table, X).fit(), jackreg.jewls("y ~ a + b + c", long(table)).fit()):
        close(res.cov_params(), cov)
        close(res.params, ewls(table) - bias)
        close(np.mean(res.pseudovalues(), axis=0), res.params)
        assert "unequal" in str(res.summary())
    with pytest.warns(JackknifeWarning, match="common random numbers"):
        jackreg.jewls("y ~ a + b + c", long(table), replicate="run")


def test_a_mean_far_above_the_spread_costs_no_accuracy():
    table = (responses(9) + 1e8) - 1e8
    near, far = (jackreg.JEWLS(table + shift, X).fit() for shift in (0, 1e8))
    close(far.bse, near.bse, 1e-7)
    close(far.params[1:], near.params[1:], 1e-7)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.drop(index=[8, 9]), r"too few replications in cell 2 \(a=-1, b=1, c=-1\)"),
        (lambda d: d.assign(y=d["y"].where(d["cell"] != 2, 0.1)), r"cell 2 .* is zero, so"),
        (
            lambda d: d.assign(y=d["y"].where(~d.index.isin([8, 9, 10]), 0.1)),
            "cell 2 .* after one deletion",
        ),
    ],
)
def test_bad_cells_are_named(spoil, message):
    with pytest.raises(JackknifeError, match=message):
        jackreg.jewls("y ~ a + b + c", spoil(long(responses(4)))).fit()


def test_bad_layouts_are_named():
    data = long(responses(3))
    with pytest.raises(JackknifeError, match="label 0 is repeated in cell 0"):
        jackreg.jewls("y ~ a + b", data, replicate="run")
    with pytest.raises(JackknifeError, match="regressors vary within cells -1.0"):
        jackreg.jewls("y ~ a + b", data, cells="a")
    with pytest.raises(JackknifeError, match="where 4 are needed"):
        jackreg.jewls("y ~ a + b + c", data).fit(method="halves")


@pytest.mark.parametrize(
    "variances",
    [
        [1, 2, 4, 5, 6, 7, 9, 11.83],
        [93, 228.38, 821.78, 2809.64, 2567.11, 177.78, 15129, 576],
        [1, 4, 8, 11.38],
        [1, 200, 600, 1290.15],
    ],
)
@pytest.mark.parametrize("m", [4, 9, 25])
def test_error_rates_on_the_papers_designs(variances, m):
    """The paper's criterion: the rate is within the binomial error of its 150 runs.

    With more than four replications it must also be within three errors of our 600.
    """
    x = factorial(3 if len(variances) == 8 else 2)
    noise = np.random.default_rng(m).normal(size=(600, len(x), m)) * np.sqrt(variances)[:, None]
    rate = np.mean([jackreg.JEWLS(table, x).fit().pvalues < 0.05 for table in noise])
    assert abs(rate - 0.05) < (2.5 * (0.0475 / 150) ** 0.5 if m == 4 else 3 * (0.0475 / 600) ** 0.5)


def test_a_joint_test_of_single_runs_does_not_depend_on_how_it_is_written():
    table = np.random.default_rng(0).normal(size=(4, 5)) * [[1], [2], [5], [9]]
    res = jackreg.JEWLS(table, np.vander(np.arange(4.0), 3)).fit("single")
    close(res.f_test([[1, 0, 0], [0, 1, 0]]).pvalue, res.f_test([[1, 3, 0], [2, -1, 0]]).pvalue)
