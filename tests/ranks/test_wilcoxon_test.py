"""The p-value beside a Hodges-Lehmann estimate, against scipy's tests."""

import numpy as np
import pytest
from old_results import saved_in_format_1
from oracles import close, frame
from scipy import stats

import jackreg

pytestmark = pytest.mark.filterwarnings("ignore::jackreg.JackknifeWarning")


def sample(n, decimals=15, seed=0):
    return (np.random.default_rng(seed).normal(size=n) + (seed == 0) * 2 / n**0.5).round(decimals)


def words(res):
    return " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    ("n", "decimals", "method", "note"),
    [
        (5, 15, "exact", "are exact"),
        (45, 15, "exact", "are exact"),
        (40, 1, "approx", "corrected for ties"),
        (3000, 0, "approx", "corrected for ties"),
        (1001, 15, "approx", "as n is large"),
    ],
)
def test_signed_rank(n, decimals, method, note):
    for x in (sample(n, decimals), -sample(n, decimals)):
        res = jackreg.hodges_lehmann(x)
        close(res.pvalue_exact, stats.wilcoxon(x, method=method, correction=True).pvalue)
        assert note in words(res)
        assert f"{res.pvalue_exact:.4f}" in str(res.summary().tables[-1])


@pytest.mark.parametrize(
    ("m", "n", "decimals", "method", "note"),
    [
        (4, 7, 15, "exact", "are exact"),
        (30, 21, 15, "exact", "are exact"),
        (30, 21, 0, "asymptotic", "corrected for ties"),
        (300, 500, 15, "asymptotic", "as n is large"),
    ],
)
def test_rank_sum(m, n, decimals, method, note):
    x, y = sample(m, decimals), sample(n, decimals, 1)
    expected = stats.mannwhitneyu(x, y, method=method).pvalue
    close(jackreg.hodges_lehmann(y, x).pvalue_exact, expected)
    close(jackreg.hodges_lehmann(x, y).pvalue_exact, expected)
    assert note in words(jackreg.hodges_lehmann(x, y))


@pytest.mark.parametrize("n", [12, 1500])
def test_the_interval_leaves_out_zero_when_the_test_rejects(n):
    res = jackreg.hodges_lehmann(sample(n))
    for factor, rejects in ((1.0001, True), (0.9999, False)):
        lower, upper = res.conf_int(factor * res.pvalue_exact, method="exact")
        assert (lower * upper > 0) == rejects


def test_degenerate_data_and_other_scores():
    assert jackreg.hodges_lehmann(np.zeros(6)).pvalue_exact == 1
    assert jackreg.hodges_lehmann(np.ones(6), np.ones(4)).pvalue_exact == 1
    missing = jackreg.hodges_lehmann([1, 2, np.nan, 4], nan_policy="propagate")
    assert np.isnan(missing.pvalue_exact)
    other = jackreg.r_estimate(sample(20), scores="normal")
    assert "Wilcoxon" not in words(other) + words(missing)
    with pytest.raises(jackreg.JackknifeError, match="Wilcoxon scores"):
        _ = other.pvalue_exact


def test_format_1():
    expected = stats.mannwhitneyu(frame(24)["x"], frame(24)["z"], method="exact").pvalue
    close(saved_in_format_1("location").pvalue_exact, expected)
