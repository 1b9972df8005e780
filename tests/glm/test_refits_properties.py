"""Generated designs for the models that iterate: literal statsmodels refits, and invariance."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import statsmodels.api as sm
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import special

import jackreg
from jackreg import JackknifeWarning

families, links, norms = sm.families, sm.families.links, sm.robust.norms
FAMILIES = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "cloglog": lambda: families.Binomial(links.CLogLog()),
    "poisson": families.Poisson,
    "gamma": lambda: families.Gamma(links.Log()),
}
DISCRETE = {"Logit": sm.Logit, "Probit": sm.Probit, "Poisson": sm.Poisson}
NORMS = {"huber": norms.HuberT, "tukey": norms.TukeyBiweight}
#: The share of a standard error to which statsmodels resolves a fit with an extreme row.
AGREEMENT = 1e-4
#: Beyond this condition number, statsmodels' pseudoinverse starts to drop directions.
PSEUDOINVERSE = 1e12


@dataclass(frozen=True)
class Case:
    kind: str
    y: np.ndarray
    x: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    units: np.ndarray

    def take(self, rows):
        columns = (self.y, self.x, self.weights, self.offset, self.units)
        return Case(self.kind, *(column[rows] for column in columns))

    def fit(self, start=None):
        """statsmodels' fit, or None if it fails."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                fit = self._fit(start)
            except (ValueError, ZeroDivisionError):
                return None
        return fit if np.isfinite(fit.params).all() else None

    def _fit(self, start):
        if self.kind in NORMS:
            return sm.RLM(self.y, self.x, NORMS[self.kind]()).fit(conv="weights")
        if self.kind in DISCRETE:
            model = DISCRETE[self.kind](self.y, self.x, offset=self.offset)
            return model.fit(start, disp=0, tol=1e-14, maxiter=60)
        model = sm.GLM(self.y, self.x, FAMILIES[self.kind](), self.offset, var_weights=self.weights)
        return model.fit(start, tol=1e-14, rtol=1e-11, tol_criterion="params", maxiter=60)

    def jackknife(self, fit):
        """The deletions, and the warnings."""
        groups = None if len(set(self.units)) == len(self.y) else self.units
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JackknifeWarning)
            res = jackreg.jackknife(fit, groups=groups)
        return res, " ".join(str(each.message) for each in caught)


@st.composite
def cases(draw, extreme=True):
    kind = draw(st.sampled_from([*FAMILIES, *DISCRETE, *NORMS]))
    rng, n = np.random.default_rng(draw(st.integers(0, 2**16))), draw(st.integers(14, 30))
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    offset = rng.normal(size=n) / 3 * draw(st.booleans())
    eta = 0.7 * x[:, 1] + offset
    if kind in ("binomial", "cloglog", "Logit", "Probit"):
        y = 1.0 * (rng.uniform(size=n) < special.expit(eta))
    elif kind.lower() == "poisson":
        y = 1.0 * rng.poisson(np.exp(eta + 0.5))
    else:
        y = rng.gamma(5, np.exp(eta) / 5) if kind == "gamma" else eta + rng.standard_t(4, n)
    weights = rng.uniform(0.5, 2, n) if draw(st.booleans()) else np.ones(n)
    flaws = ["none", "one column", "two columns", "two rows", "square", "weight"]
    flaw = draw(st.sampled_from(flaws)) if extreme else "none"
    code = draw(st.sampled_from([999, -9999, 999999, 99999999]))
    if flaw == "weight":
        weights[0] = 1e6 * abs(code) if kind in ("gaussian", "gamma") else abs(code)
    elif flaw == "square":
        x[0, 1] = np.clip(code, -9999, 9999)
        x[:, 2] = x[:, 1] ** 2
    elif flaw != "none":
        x[: 1 + (flaw == "two rows"), 1 : 2 + (flaw == "two columns")] = code
    # Under the biweight, a level that is left with two rows sits on an unstable balance.
    if rare := draw(st.sampled_from([0, 0, 1, 1 if kind == "tukey" else 3])):
        x = np.column_stack([x, np.roll(np.arange(n) < rare, draw(st.integers(0, 2)))])
    return Case(kind, y, x, weights, offset, np.arange(n) % draw(st.sampled_from([n, 5, 7])))


def is_maximum(case, fit):
    """Whether statsmodels has found a finite maximum, from which a Newton step goes nowhere."""
    weights = getattr(fit.model, "weights", np.ones(len(case.y)))
    if np.linalg.cond(case.x * np.sqrt(weights)[:, None]) > PSEUDOINVERSE:
        return False
    if case.kind in NORMS:
        return fit.scale > 1e-6
    ordinary = np.abs(case.x).max(axis=1) < 100
    eta, mean = case.x @ fit.params + case.offset, fit.predict()
    if case.kind not in ("gaussian", "gamma"):
        saturated = (np.abs(case.y - mean) < 1e-6) & np.isin(case.y, [0, 1])
        if np.any(ordinary & saturated) or not case.x[~saturated].any(axis=0).all():
            return False
        # statsmodels clips probabilities, and so ignores a row that is far on the wrong side.
        if np.any((np.abs(eta) > 3) & (np.abs(case.y - mean) > 1 - 1e-9) & (mean <= 1)):
            return False
    again = case.fit(fit.params)
    stable = again is not None and np.allclose(case.x @ again.params, case.x @ fit.params, 0, 1e-6)
    return stable and (fit.converged or case.kind in FAMILIES)


def literal(case):
    """statsmodels' refit where it is to be trusted, with NaN for a column of zeros; else None."""
    present = case.x.any(axis=0)
    case = replace(case, x=case.x[:, present])
    fit = case.fit()
    with np.errstate(all="ignore"):
        if fit is None or not is_maximum(case, fit):
            return None
    params = np.full(len(present), np.nan)
    params[present] = fit.params
    return params


@given(cases())
def test_deletions_are_statsmodels_refits_or_are_flagged(case):
    assume(literal(case) is not None)
    res, said = case.jackknife(case.fit())
    deleted = np.asarray(res.params_deleted)
    assert np.array_equal(np.isnan(res.bse), np.isnan(deleted).any(axis=0))
    assert ("is NaN" in said) == np.isnan(deleted).any()
    spread = np.nanmax(np.abs(deleted - res.params), axis=0, initial=0) + 1e-4 * np.abs(res.params)
    for unit in np.unique(case.units)[:7]:
        expected = literal(case.take(case.units != unit))
        if expected is not None:
            assert np.array_equal(np.isnan(deleted[unit]), np.isnan(expected))
            assert not np.any(np.abs(deleted[unit] - expected) > AGREEMENT * spread)


@given(
    st.integers(0, 2**16), st.sampled_from([1, 999, 99999999]), st.sampled_from(["Logit", "Probit"])
)
def test_separation_is_flagged_exactly_where_the_outcomes_stop_overlapping(seed, largest, kind):
    rng = np.random.default_rng(seed)
    t = np.r_[np.sort(rng.uniform(-1, 1, 11)), largest]
    y = np.r_[1.0 * (rng.logistic(size=11) < 4 * t[:-1]), 1]

    def overlap(t, y):
        return 0 < y.sum() < len(y) and t[y == 0].max() > t[y == 1].min()

    assume(overlap(t, y))
    case = Case(kind, y, sm.add_constant(t), np.ones(12), np.zeros(12), np.arange(12))
    res, said = case.jackknife(case.fit())
    separated = [not overlap(np.delete(t, i), np.delete(y, i)) for i in range(12)]
    assert np.isnan(res.params_deleted[:, 1]).tolist() == separated
    assert ("separation" in said) == any(separated)


@given(cases(), st.integers(0, 2**16))
def test_the_order_of_rows_and_columns_changes_nothing(case, seed):
    rng = np.random.default_rng(seed)
    order = rng.permutation(case.x.shape[1])
    other = replace(case, x=case.x[:, order]).take(rng.permutation(len(case.y)))
    assume(literal(case) is not None and literal(other) is not None)
    errors = [each.jackknife(each.fit())[0].bse for each in (case, other)]
    np.testing.assert_allclose(errors[1], errors[0][order], rtol=AGREEMENT)


@given(cases(extreme=False), st.lists(st.integers(-4, 4), min_size=4, max_size=4))
def test_the_scale_of_a_column_scales_its_error_alone(case, exponents):
    scales = 10.0 ** np.array(exponents[: case.x.shape[1]])
    other = replace(case, x=case.x * scales)
    assume(literal(case) is not None and other.fit() is not None)
    errors = [each.jackknife(each.fit())[0].bse for each in (case, other)]
    np.testing.assert_allclose(errors[1] * scales, errors[0], rtol=AGREEMENT)


@given(cases().filter(lambda case: case.kind in ("gaussian", "gamma", *NORMS)))
def test_rank_regression_without_its_first_unit_is_a_refit(case):
    table = pd.DataFrame(case.x[:, 1:]).add_prefix("x")
    kept = [name for name in table if table[name][case.units != 0].any()]
    data = table.assign(y=case.y)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JackknifeWarning)
        res = jackreg.rank_regression("y ~ " + " + ".join(table), data).fit(groups=case.units)
        refit = jackreg.rank_regression("y ~ " + " + ".join(kept), data[case.units != 0]).fit()
    deleted = res.params_deleted.iloc[0]
    assert deleted.dropna().index.tolist() == ["Intercept", *kept]
    # The minimiser need not be unique, so compare the dispersions.
    resid = np.sort((data["y"] - table[kept] @ deleted[kept])[case.units != 0])
    scores = np.arange(len(resid)) - (len(resid) - 1) / 2
    np.testing.assert_allclose(scores @ resid, scores @ np.sort(refit.resid), rtol=1e-6)
