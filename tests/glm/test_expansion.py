"""Deletions from an expansion of the score, against statsmodels' refits."""

import pickle
import tracemalloc

import numpy as np
import pytest
import statsmodels.api as sm
from expanded import TOLERANCE, Sample, check_bounds, regressors, scores_per_row
from oracles import close
from scipy import special, stats

import jackreg
from jackreg import JackknifeError, JackknifeWarning
from jackreg.core.glm import newton
from jackreg.core.glm.expansion import stages
from jackreg.core.refits import loop

families, links = sm.families, sm.families.links
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
N = 2500


def binary(eta, seed=1):
    return 1.0 * (np.random.default_rng(seed).logistic(size=len(eta)) < eta)


def counts(eta, seed=1):
    return 1.0 * np.random.default_rng(seed).poisson(np.exp(eta))


def sizes(eta, seed=1):
    return np.random.default_rng(seed).gamma(8, np.exp(eta) / 8)


def shares(eta):
    return np.random.default_rng(1).binomial(4, special.expit(eta)) / 4


def mild(draw, level=0.0):
    """Responses whose means stay far from the edges of their range."""
    return lambda eta: draw(level + np.tanh(eta) / 3)


MODELS = {
    "Logit": (binary, sm.Logit),
    "Probit": (binary, sm.Probit),
    "Poisson": (counts, sm.Poisson),
    "fractional probit": (shares, families.Binomial(links.Probit())),
    "cloglog": (binary, families.Binomial(links.CLogLog())),
    "loglog": (binary, families.Binomial(links.LogLog())),
    "cauchit": (binary, families.Binomial(links.Cauchy())),
    "a user's link": (binary, families.Binomial(links.CDFLink(stats.logistic(scale=2)))),
    "log binomial": (mild(binary, -1), families.Binomial(links.Log())),
    "logc binomial": (mild(binary, 1), families.Binomial(links.LogC())),
    "identity binomial": (mild(binary), families.Binomial(links.Identity())),
    "identity poisson": (mild(counts, 1), families.Poisson(links.Identity())),
    "sqrt poisson": (mild(counts, 1), families.Poisson(links.Sqrt())),
    "negative binomial": (counts, families.NegativeBinomial(alpha=0.5)),
    "its own link": (mild(counts), families.NegativeBinomial(links.NegativeBinomial(), alpha=1.0)),
    "tweedie": (counts, families.Tweedie(var_power=1.5)),
    "gamma": (mild(sizes), families.Gamma()),
    "log gamma": (sizes, families.Gamma(links.Log())),
    "inverse gaussian": (mild(sizes), families.InverseGaussian()),
    "gaussian": (sizes, families.Gaussian()),
    "log gaussian": (sizes, families.Gaussian(links.Log())),
}
HARD = ["skewed", "heavy tails", "rare events", "rare dummies", "collinear", "no effects"]


def sample_of(name, kind="normal", n=N, p=5):
    (draw, family), (x, eta) = MODELS[name], regressors(kind, n, p)
    return Sample(draw(eta), x, family)


def all_refitted(monkeypatch, fit, **options):
    with monkeypatch.context() as patch:
        patch.setattr(newton, "_FEW_ROWS", np.inf)
        res = jackreg.jackknife(fit, **options)
        return res, res.params_deleted


@pytest.mark.parametrize("name", MODELS)
def test_every_family_and_link_is_within_its_bound_without_refits(name):
    sample = sample_of(name)
    check_bounds(sample)
    assert scores_per_row(sample.problem()) < 150


@pytest.mark.parametrize("name", ["Logit", "Poisson", "cloglog"])
@pytest.mark.parametrize("kind", HARD)
def test_hard_designs_are_within_their_bounds(name, kind):
    check_bounds(sample_of(name, kind), most_left=10)


@pytest.mark.parametrize("name", ["Logit", "Probit"])
def test_rows_that_are_fitted_almost_exactly_are_within_their_bounds(name):
    check_bounds(sample_of(name, "nearly separated"))


@pytest.mark.parametrize(("n", "p"), [(700, 1), (6000, 22), (600, 50)])
def test_narrow_and_wide_designs_are_within_their_bounds(n, p):
    x, eta = regressors("normal", n, max(p, 2))
    check_bounds(Sample(binary(eta), x[:, :p], sm.Logit), most_left=n // 100)


@pytest.mark.parametrize("kind", ["normal", *HARD])
def test_the_work_for_each_row_does_not_grow_with_the_rows(kind):
    assert scores_per_row(sample_of("Logit", kind, 20_000).problem()) < 200


@pytest.mark.parametrize("size", [1, 2, 7, 40])
@pytest.mark.parametrize("kind", ["normal", "skewed"])
def test_groups_of_unequal_sizes_are_within_their_bounds(kind, size):
    rng, n = np.random.default_rng(0), 6000
    codes = np.unique((n / size * rng.uniform(size=n) ** 2).astype(int), return_inverse=True)[1]
    check_bounds(sample_of("Poisson", kind, n), codes, most_left=5)


@pytest.mark.parametrize("count", [100, 5000])
def test_groups_take_far_less_work_than_refits(count):
    n = 30_000
    assert scores_per_row(sample_of("Logit", n=n).problem(), np.arange(n) % count) < 40


def test_a_few_large_groups_are_within_their_bounds():
    check_bounds(sample_of("Logit", n=30_000), np.arange(30_000) % 9)


@pytest.mark.parametrize("codes", [None, np.arange(N) // 3], ids=["rows", "groups"])
def test_offsets_exposure_and_both_weights_are_within_their_bounds(codes):
    rng, (x, eta) = np.random.default_rng(2), regressors("normal", N)
    offset, exposure = rng.normal(size=N) / 2, rng.lognormal(size=N)
    columns = {
        "offset": offset,
        "exposure": exposure,
        "var_weights": rng.lognormal(size=N),
        "freq_weights": rng.integers(1, 4, N),
    }
    y = counts(eta + offset + np.log(exposure))
    check_bounds(Sample(y, x, families.Poisson(), columns), codes, most_left=2)


def test_a_response_of_two_columns_is_within_its_bounds():
    x, eta = regressors("normal", N)
    check_bounds(Sample(np.c_[counts(eta), 1 + counts(-eta, 2)], x, families.Binomial()))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scale_of_the_response_does_not_matter(scale):
    x, eta = regressors("skewed", N)
    family = families.Gaussian(links.Log())
    ours = [Sample(sizes(eta) * each, x, family).problem() for each in (1, scale)]
    found = [problem.shortcut(None, None, 1, False) for problem in ours]
    both = np.isfinite(found[0].errors + found[1].errors)
    assert np.count_nonzero(~both) < 10
    close(found[0].steps[both], found[1].steps[both], 10 * TOLERANCE)


@pytest.mark.parametrize("kind", ["normal", *HARD])
def test_every_deletion_and_what_follows_equals_full_refits(monkeypatch, kind):
    fit = sample_of("Logit", kind, 900).fit
    res, (exact, deleted) = jackreg.jackknife(fit), all_refitted(monkeypatch, fit)
    root = np.linalg.cholesky(-fit.model.hessian(fit.params))
    errors = np.linalg.norm((res.params_deleted - deleted) @ root, axis=1)
    assert errors.any()
    # Full refits are resolved to 1e-10 standard errors.
    assert np.all(
        errors <= TOLERANCE * np.linalg.norm((deleted - fit.params) @ root, axis=1) + 1e-9
    )
    close(res.bse, exact.bse, TOLERANCE)
    assert np.all(np.abs(res.bias - exact.bias) < 10 * TOLERANCE * exact.bse)


def test_the_bias_of_a_log_mean_is_right_in_a_sample_beyond_the_old_limit():
    y = counts(np.zeros(300_000))
    res = jackreg.jackknife(sm.Poisson(y, np.ones(len(y))).fit(disp=0))
    shifts = np.log1p((y.mean() - y) / (y.sum() - y.mean()))
    close(res.bse, np.sqrt(np.var(shifts) * (len(y) - 1)), 1e-8)
    close(res.bias, (len(y) - 1) * shifts.mean(), 1e-3)


def test_memory_is_a_few_copies_of_the_design():
    problem = sample_of("Logit", n=100_000, p=10).problem()
    tracemalloc.start()
    problem.shortcut(None, None, 1, False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * problem.x.nbytes


@pytest.mark.parametrize("name", ["Logit", "Poisson", "log gamma"])
@pytest.mark.parametrize("rows", [1, 2])
def test_missing_value_codes_leave_each_coefficient_right(monkeypatch, name, rows):
    sample = sample_of(name, n=700)
    sample.x[:rows, 1], sample.x[5, 2:4] = 99999999, -999999
    family = {"Logit": families.Binomial(), "Poisson": families.Poisson()}.get(name, sample.family)
    sample = Sample(sample.y, sample.x, family)
    assert np.isinf(sample.problem().shortcut(None, None, 1, False).errors).sum() < 6
    res, (_, deleted) = jackreg.jackknife(sample.fit), all_refitted(monkeypatch, sample.fit)
    shifts = deleted - sample.fit.params
    usual = np.maximum(np.abs(shifts), np.quantile(np.abs(shifts), 0.9, axis=0))
    assert np.all(np.abs(res.params_deleted - deleted) <= 10 * TOLERANCE * usual)


def test_a_weight_of_1e14_leaves_the_other_rows_right():
    (x, eta), weights = regressors("normal", N), np.r_[1e14, np.ones(N - 1)]
    sample = Sample(1 + counts(eta), x, families.Poisson(), {"var_weights": weights})
    assert np.isinf(sample.problem().shortcut(None, None, 1, False).errors).sum() == 1
    deleted = jackreg.jackknife(sample.fit).params_deleted
    for row in (0, 1, 2):
        close(deleted[row], sample.without(row).fit.params, 1e-7)


def test_separation_and_lost_rank_are_reported_among_many_rows():
    n = 20_000
    x, eta = regressors("normal", n)
    y = counts(eta)
    x[:, 1], y[:4] = np.arange(n) < 4, [0, 0, 3, 0]
    x[:, 2], y[9] = np.arange(n) == 9, 2
    sample = Sample(y, x, families.Poisson())
    said = "row 2 leads to separation, and deleting row 9 loses rank"
    with pytest.warns(JackknifeWarning, match=said):
        res = jackreg.jackknife(sample.fit)
    assert np.isnan(res.bse).tolist() == [False, True, True, False, False]
    limit = Sample(y[4:], np.delete(x[4:], 1, axis=1), families.Poisson()).fit.params
    close(res.params_deleted[2], np.insert(limit, 1, np.nan))
    close(res.params_deleted[0], sample.without(0).fit.params, TOLERANCE)


def test_a_row_that_alone_prevents_complete_separation_is_reported():
    t = np.linspace(-1, 1, 1500)
    y = 1.0 * (t > 0)
    y[400] = 1
    with pytest.warns(JackknifeWarning, match="Deleting row 400 leads to separation"):
        assert np.isnan(jackreg.jackknife(Sample(y, sm.add_constant(t), sm.Logit).fit).bse).all()


def test_an_aliased_column_changes_no_other_error():
    sample = sample_of("log gamma")
    doubled = Sample(sample.y, np.c_[sample.x, sample.x[:, -1]], sample.family)
    with pytest.warns(JackknifeWarning, match="rank-deficient"):
        errors = jackreg.jackknife(doubled.fit).bse
    close(errors, [*jackreg.jackknife(sample.fit).bse[:-1], np.nan, np.nan], TOLERANCE)


@pytest.mark.parametrize("level", [0, 1e6])
def test_a_gaussian_glm_equals_the_closed_form(level):
    x, eta = regressors("heavy tails", 20_000)
    y = level + sizes(eta)
    res, closed = jackreg.jackknife(sm.GLM(y, x).fit()), jackreg.OLS(y, x).fit()
    close(res.bse, closed.bse, TOLERANCE)


def test_an_exact_fit_takes_no_refits():
    x, eta = regressors("normal", N)
    assert scores_per_row(Sample(np.exp(eta), x, families.Poisson()).problem()) < 150


def test_a_level_that_is_fitted_exactly_has_a_degenerate_error():
    level = np.arange(N) % 4 == 0
    y, x = np.where(level, 3, counts(np.ones(N))), sm.add_constant(1.0 * ~level)
    with pytest.warns(JackknifeWarning, match="const is degenerate"):
        assert jackreg.jackknife(sm.Poisson(y, x).fit(disp=0)).bse[1] > 0


@pytest.mark.parametrize("groups", [None, np.arange(N) // 4], ids=["rows", "groups"])
def test_workers_the_bar_and_saving_change_nothing(monkeypatch, capsys, groups):
    fit = sample_of("Logit", "skewed").fit
    res = jackreg.jackknife(fit, groups=groups)
    assert not capsys.readouterr().err
    monkeypatch.setattr(stages, "_WORTH_WORKERS", 0)
    shared = jackreg.jackknife(fit, groups=groups, n_jobs=2, progress=True)
    assert "refit" in capsys.readouterr().err
    close(shared.bse, res.bse, 1e-7)
    close(pickle.loads(pickle.dumps(res)).params_deleted, res.params_deleted)
    res.remove_data()
    close(pickle.loads(pickle.dumps(res)).bse, shared.bse, 1e-7)


def test_work_of_hours_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr(loop, "_MAX_ROWS", 10**6)
    fit = sample_of("Logit").fit
    assert np.isfinite(jackreg.jackknife(fit).bse).all()
    monkeypatch.setattr(loop, "_MAX_HOURS", 0)
    monkeypatch.delattr(stages, "plan")
    with pytest.raises(JackknifeError, match="2,500 refits.*hours.*groups=100"):
        jackreg.jackknife(fit)
