"""GLMs whose means reach the edge of their range, against constrained maximisation."""

import numpy as np
import pytest
import statsmodels.api as sm
from oracles import close
from scipy import optimize, special

import jackreg
from jackreg import JackknifeError, JackknifeWarning

families, links = sm.families, sm.families.links
pytestmark = pytest.mark.filterwarnings(
    "ignore:The .* link function does not respect", "ignore::RuntimeWarning:statsmodels"
)
N = 40
X = sm.add_constant(np.linspace(0, 1, N))
TIGHT = {"tol": 1e-13, "tol_criterion": "params", "maxiter": 1000}


def in_range_maximum(y, x, family):
    """Every mean is in range if those at the two ends are, so maximise over those two."""
    binomial, ends = isinstance(family, families.Binomial), x[[0, -1]]

    def params(means):
        return np.linalg.solve(ends, family.link(means))

    def loss(means):
        mean = np.clip(family.link.inverse(x @ params(means)), 0, 1 if binomial else None)
        rest = special.xlogy(1 - y, 1 - mean) if binomial else -mean
        return min(-np.sum(special.xlogy(y, mean) + rest), 1e9)

    bounds = [(1e-14, 1 - 1e-14 if binomial else 50)] * 2
    options = {"xatol": 1e-10, "fatol": 1e-13, "maxfev": 5000}
    found = optimize.minimize(
        loss, [0.3, 0.7], method="Nelder-Mead", bounds=bounds, options=options
    )
    polished = optimize.minimize(loss, found.x, method="Powell", bounds=bounds, tol=1e-12)
    return params(min(found, polished, key=lambda each: each.fun).x)


def draw(name, seed):
    rng, t = np.random.default_rng(seed), X[:, 1]
    if name == "log-binomial":
        return 1.0 * (rng.uniform(size=N) < np.exp(1.5 * (t - 0.9))), families.Binomial(links.Log())
    if name == "identity binomial":
        return 1.0 * (rng.uniform(size=N) < 1.2 * t - 0.1), families.Binomial(links.Identity())
    return rng.poisson(np.maximum(5 * t - 0.5, 0)), families.Poisson(links.Identity())


@pytest.mark.parametrize("name", ["log-binomial", "identity binomial", "identity poisson"])
def test_a_mean_on_the_edge_gets_the_constrained_refits(name):
    y, family = draw(name, 1)
    start, groups = in_range_maximum(y, X, family), np.arange(N) % 8
    stock = sm.GLM(y, X, family).fit(start_params=start, maxiter=1)
    res = jackreg.jackknife(stock, groups=groups)
    deleted = [in_range_maximum(y[groups != g], X[groups != g], family) for g in range(8)]
    close(res.params_deleted, deleted, 1e-5, atol=1e-6)
    assert "is on the edge" in " ".join(str(res.summary()).split())
    assert np.isfinite(res.group_table()["leverage"]).all()


def test_a_log_binomial_level_of_ones_has_the_log_of_each_share():
    treated = np.arange(30) < 8
    y, x = np.where(treated, 1.0, np.arange(30) % 2), sm.add_constant(1.0 * treated)
    res = jackreg.jackknife(sm.GLM(y, x, families.Binomial(links.Log())).fit())
    logs = np.log([np.delete(y, i)[~np.delete(treated, i)].mean() for i in range(30)])
    close(res.params_deleted, np.column_stack([logs, -logs]))


@pytest.mark.parametrize("link", [links.Identity(), links.Log()])
def test_tweedie_of_power_zero_takes_any_mean(link):
    y = 4 * X[:, 1] - 1 + np.random.default_rng(0).normal(size=N) / 2
    start = [-1, 2]

    def fit(rows, family):
        return sm.GLM(y[rows], X[rows], family).fit(start_params=start, **TIGHT)

    res = jackreg.jackknife(fit(slice(None), families.Tweedie(link, var_power=0)))
    deleted = [fit(np.arange(N) != i, families.Gaussian(link)).params for i in range(N)]
    close(res.params_deleted, deleted, 1e-7)


def test_a_negative_binomial_level_of_zeros_has_each_mean():
    treated = np.arange(30) >= 8
    y, x = treated * (np.arange(30) % 5), sm.add_constant(1.0 * treated)
    family = families.NegativeBinomial(links.Identity(), alpha=0.5)
    stock = sm.GLM(y, x, family).fit(start_params=[1e-9, y[8:].mean()], maxiter=1)
    with pytest.warns(JackknifeWarning, match="const is degenerate"):
        res = jackreg.jackknife(stock)
    means = [np.delete(y, i)[np.delete(treated, i)].mean() for i in range(30)]
    close(res.params_deleted, np.column_stack([np.zeros(30), means]))


def test_a_negative_gamma_mean_is_refused_with_its_rows_and_link():
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=(N, 2)))
    y = rng.gamma(2, np.exp(x[:, 1]))
    stock = sm.GLM(y, x, families.Gamma()).fit()
    (row,) = np.flatnonzero(stock.mu < 0)
    assert stock.converged
    with pytest.raises(
        JackknifeError, match=f"row {row} is on or past.*InversePower.*the Log link"
    ):
        jackreg.jackknife(stock)
    remedy = sm.GLM(y, x, families.Gamma(links.Log())).fit()
    assert np.isfinite(jackreg.jackknife(remedy).bse).all()


@pytest.mark.parametrize("name", ["log-binomial", "identity binomial", "identity poisson"])
@pytest.mark.parametrize("seed", range(4))
def test_statsmodels_own_fit_at_an_edge_is_refitted_or_refused_by_name(name, seed):
    y, family = draw(name, seed)
    stock, best = sm.GLM(y, X, family).fit(), in_range_maximum(y, X, family)
    if np.allclose(stock.params, best, atol=2e-3):
        deleted = jackreg.jackknife(stock).params_deleted
        close(deleted[-1], in_range_maximum(y[:-1], X[:-1], family), 1e-5, atol=1e-6)
    else:
        link = type(family.link).__name__
        with pytest.raises(JackknifeError, match=rf"mean of rows? \d.* the {link} link"):
            jackreg.jackknife(stock)
