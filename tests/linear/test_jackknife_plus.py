"""Jackknife+ limits on many rows, against literal refits, and the work that they take."""

import math

import numpy as np
import pytest
from oracles import close

import jackreg
from jackreg.core.linear import jackknife_plus

pytestmark = pytest.mark.filterwarnings("ignore:.*because the fit is exact")
KINDS = ["skewed", "cauchy", "counts", "discrete", "exact"]


def sample(kind, n):
    rng = np.random.default_rng(0)
    x = 1.0 * (rng.random((n, 4)) < 0.3) if kind == "discrete" else 3 + rng.pareto(2, (n, 4))
    x[:, 0] = 1
    signal = x @ [1, 2, -1, 0.5]
    responses = {
        "skewed": signal + rng.lognormal(size=n),
        "cauchy": signal + rng.standard_cauchy(n),
        "counts": 1.0 * rng.poisson(2, n),
        "discrete": np.round(signal + rng.normal(size=n)),
        "exact": signal,
    }
    return responses[kind], x


def by_refits(y, x, new, alpha, infinite=()):
    n = len(y)
    fits = np.array(
        [np.linalg.lstsq(np.delete(x, i, axis=0), np.delete(y, i), rcond=None)[0] for i in range(n)]
    )
    reach, order = np.abs(y - np.sum(x * fits, axis=1)), math.ceil((1 - alpha) * (n + 1))
    reach[list(infinite)] = np.inf
    predicted = new @ fits.T
    return np.column_stack(
        [np.sort(predicted - reach)[:, n - order], np.sort(predicted + reach)[:, order - 1]]
    )


@pytest.fixture(params=["as shipped", "divided to the end"])
def division(request, monkeypatch):
    if request.param == "divided to the end":
        monkeypatch.setattr(jackknife_plus, "_FEW_VALUES", 50)
        monkeypatch.setattr(jackknife_plus, "_FEW_ROWS", -12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("alpha", [0.004, 0.1, 0.9])
def test_limits_match_refits(kind, alpha, division):
    y, x = sample(kind, 300)
    new = np.vstack([x, x[:5] * 1e3, -x[:5], np.zeros((2, 4))])
    found = jackreg.OLS(y, x).fit().predict_interval(new, alpha)[["lower", "upper"]]
    close(found, by_refits(y, x, new, alpha))


@pytest.mark.filterwarnings("ignore:.*loses? rank", "ignore:.*too few")
@pytest.mark.parametrize("alpha", [0.004, 0.1])
def test_a_row_that_cannot_be_predicted_counts_as_infinite(alpha, division):
    y, x = sample("skewed", 300)
    x = np.column_stack([x, np.eye(300)[:, :2]])
    found = jackreg.OLS(y, x).fit().predict_interval(x[2:], alpha)[["lower", "upper"]]
    close(found, by_refits(y, x, x[2:], alpha, infinite=[0, 1]))


def test_a_missing_row_spoils_no_other():
    y, x = sample("skewed", 300)
    res, new = jackreg.OLS(y, x).fit(), x.copy()
    new[0, 1] = np.nan
    found = res.predict_interval(new)
    assert found.iloc[0].isna().all()
    close(found[1:], res.predict_interval()[1:])


@pytest.mark.parametrize("kind", KINDS)
def test_the_values_for_each_row_stay_few(kind, monkeypatch):
    counts, original = [], jackknife_plus._Candidates.order_statistic

    def counting(self, points):
        counts.append(len(points) * len(self.reach))
        return original(self, points)

    monkeypatch.setattr(jackknife_plus._Candidates, "order_statistic", counting)
    jackreg.OLS(*sample(kind, 20_000)).fit().predict_interval()
    assert 0 < sum(counts) < 2 * 20_000 * 200
