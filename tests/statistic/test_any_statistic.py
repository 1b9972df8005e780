"""jackknife_statistic against published values and literal recomputation."""

import tracemalloc
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import close, frame, jackknife_cov, reference

import jackreg
from jackreg import JackknifeError, JackknifeWarning


def test_patch_and_law():
    patch, law = (pd.read_csv(reference(f"{name}.csv")) for name in ("patch", "law"))
    ratio = jackreg.jackknife_statistic(patch, lambda d: d["y"].mean() / d["z"].mean())
    assert_allclose(
        [ratio.params, ratio.bias, ratio.bse], [-0.0713061, 0.0080025, 0.1055278], atol=5e-8
    )
    corr = jackreg.jackknife_statistic(
        (law["LSAT"], law["GPA"]), lambda a, b: np.corrcoef(a, b)[0, 1]
    )
    assert_allclose(
        [corr.params, corr.bias, corr.bse], [0.7763745, -0.006473623, 0.1425186], atol=5e-8
    )


def test_the_mean_and_variance_by_hand():
    y = frame()["y"].to_numpy()
    mean = jackreg.jackknife_statistic(y, np.mean)
    close(mean.pseudovalues(), y)
    close(mean.bse, y.std(ddof=1) / 40**0.5)
    assert isinstance(mean.params, float)
    close(jackreg.jackknife_statistic(y, np.var).params_jackknife, y.var(ddof=1))


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_vector_by_groups(n_jobs):
    data = frame()
    res = jackreg.jackknife_statistic(
        data, lambda d: d[["x", "y"]].std(), groups="g", n_jobs=n_jobs
    )
    deleted = np.array([data.loc[data["g"] != g, ["x", "y"]].std() for g in range(7)])
    close(res.params_deleted, deleted)
    close(res.cov_params().loc[["x", "y"], ["x", "y"]], jackknife_cov(deleted))


def test_delete_d_enumerated_and_sampled():
    y = frame(11)["y"].to_numpy()
    medians = [np.median(np.delete(y, s)) for s in combinations(range(11), 4)]
    close(jackreg.jackknife_statistic(y, np.median, d=4).bse ** 2, 7 / 4 * np.var(medians))
    z = frame(100)["z"].to_numpy()
    sampled, again = (
        jackreg.jackknife_statistic(z, np.mean, d=50, rng=0, n_jobs=j) for j in (1, 2)
    )
    assert not sampled.exact
    assert sampled.mc_error < 0.01
    assert sampled.bse == again.bse
    close(sampled.bse, z.std(ddof=1) / 10, 0.03)


def test_memory_is_linear():
    y = np.random.default_rng(0).normal(size=4000)
    tracemalloc.start()
    jackreg.jackknife_statistic(y, np.sum)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * y.nbytes


def test_a_statistic_that_sorts_in_place_changes_nothing():
    y = frame()["y"].to_numpy().copy()
    jackreg.jackknife_statistic(y, lambda v: v.sort() or v.mean())
    assert np.array_equal(y, frame()["y"])


@pytest.mark.parametrize(
    ("otherwise", "message"),
    [
        (lambda: np.nan, "not finite"),
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: [1, 2], r"shape \(2,\)"),
    ],
)
def test_a_failing_deletion_is_named(otherwise, message):
    data = pd.Series([1.0, 2, 3, 4], index=list("abcd"))
    with pytest.raises(JackknifeError, match=f"{message} without row c"):
        jackreg.jackknife_statistic(data, lambda s: s.mean() if "c" in s.index else otherwise())


def test_the_median_is_pointed_to_delete_d():
    with pytest.warns(JackknifeWarning, match="inconsistent; use d=20"):
        jackreg.jackknife_statistic(frame()["y"], np.median)


def test_degenerate_and_endless_work():
    with pytest.warns(JackknifeWarning, match="degenerate"):
        assert np.isnan(jackreg.jackknife_statistic(np.full(30, 0.1), np.mean).pvalues)
    with pytest.raises(JackknifeError, match="2,000,000 refits.*groups="):
        jackreg.jackknife_statistic(np.zeros(2_000_000), np.mean)
    with pytest.raises(JackknifeError, match="lengths"):
        jackreg.jackknife_statistic((np.zeros(3), np.zeros(4)), np.dot)
