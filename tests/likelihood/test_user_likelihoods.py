"""A user's likelihood can reproduce the full fit and still give wrong deletions. It must not."""

import numpy as np
import pytest
import statsmodels.api as sm
from general_cases import DATA, TIGHT, design, quiet
from oracles import close
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel

import jackreg
from jackreg import JackknifeError, JackknifeWarning

Y, X = DATA["y"].to_numpy()[:40], design(DATA, "x").to_numpy()[:40]
W, GROUPS = DATA["e"].to_numpy()[:40], np.arange(40) // 4


def fitted(model, start=(1, 1)):
    return quiet(lambda _: model.fit(np.array(start, dtype=float), **TIGHT), None)


class LeastSquares(GenericLikelihoodModel):
    def loglike(self, params):
        return -np.sum((self.endog - self.exog @ params) ** 2) / 2


class Global(GenericLikelihoodModel):
    def loglike(self, params):
        return -np.sum((Y - X @ params) ** 2) / 2


class ByPosition(GenericLikelihoodModel):
    def loglikeobs(self, params):
        return -W[: len(self.endog)] * (self.endog - self.exog @ params) ** 2 / 2


class GlobalWeights(GenericLikelihoodModel):
    def loglike(self, params):
        return -W @ (self.endog - self.exog @ params) ** 2 / 2


class Lagged(GenericLikelihoodModel):
    def loglike(self, params):
        resid = self.endog - self.exog @ params
        return -np.sum((resid[1:] - resid[:-1] / 2) ** 2) / 2


class Penalised(LeastSquares):
    def loglike(self, params):
        return super().loglike(params) - params @ params


class PluggedIn(GenericLikelihoodModel):
    """Each row's term is its own, but for a cut-off that the constructor takes from all rows."""

    def __init__(self, endog, exog):
        super().__init__(endog, exog)
        self.cut = np.quantile(endog, 0.8)

    def loglikeobs(self, params):
        return -((np.minimum(self.endog, self.cut) - self.exog @ params) ** 2) / 2


class HiddenSums(GenericLikelihoodModel):
    def __init__(self, table):
        super().__init__(table[:, 0], table[:, 1:])
        self.moments = self.exog.T @ self.exog, self.exog.T @ self.endog

    def loglike(self, params):
        return params @ self.moments[1] - params @ self.moments[0] @ params / 2


class Remembering(LeastSquares):
    memory = {}  # noqa: RUF012

    def loglike(self, params):
        return self.memory.setdefault(params.tobytes(), super().loglike(params))


@pytest.mark.parametrize(
    "model",
    [
        *(kind(Y, X) for kind in (Global, ByPosition, GlobalWeights, Lagged, Penalised)),
        *(kind(Y, X) for kind in (PluggedIn, Remembering)),
        HiddenSums(np.c_[Y, X]),
        GenericLikelihoodModel(Y, X, loglike=lambda params: -np.sum((Y - X @ params) ** 2)),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.parametrize("groups", [None, GROUPS])
def test_a_likelihood_that_is_no_sum_over_the_units_is_refused(model, groups):
    with pytest.raises(JackknifeError, match="is not a sum over .* jackknife_statistic"):
        jackreg.jackknife(fitted(model), groups=groups)


def test_a_random_likelihood_is_refused():
    rng = np.random.default_rng(0)

    class Simulated(LeastSquares):
        def loglike(self, params):
            return super().loglike(params) + 1e-6 * rng.random()

    with pytest.raises(JackknifeError, match="same log-likelihood twice"):
        jackreg.jackknife(fitted(Simulated(Y, X)))


class Sums(HiddenSums):
    def __init__(self, endog, exog):
        super().__init__(np.c_[endog, exog])


class Boxed(GenericLikelihoodModel):
    """Its rows are in a dictionary, and its constructor cannot be called again."""

    def __init__(self, y, x, weights):
        super().__init__(y, x)
        self.box = {"roots": list(np.sqrt(weights))}

    def loglike(self, params):
        return -np.sum((self.box["roots"] * (self.endog - self.exog @ params)) ** 2) / 2


class StaleScore(LeastSquares):
    def score(self, params):
        return (Y - X @ params) @ X


@pytest.mark.parametrize(
    ("model", "weights"),
    [(LeastSquares(Y, X), 1), (Sums(Y, X), 1), (StaleScore(Y, X), 1), (Boxed(Y, X, W), W)],
    ids=["plain", "sums formed by the constructor", "score of other data", "boxed"],
)
def test_likelihoods_whose_rows_can_be_deleted_equal_least_squares(model, weights):
    res = jackreg.jackknife(fitted(model))
    close(res.params_deleted, jackreg.jackknife(sm.WLS(Y, X, weights).fit()).params_deleted, 1e-7)
    assert ("hold the others fixed" in " ".join(str(res.summary()).split())) == (weights is W)


class HiddenPlugIn(PluggedIn):
    def __init__(self, table):
        super().__init__(table[:, 0], table[:, 1:])


def test_a_constant_that_cannot_be_computed_again_is_named():
    with pytest.warns(JackknifeWarning, match="hold the others fixed, among them cut"):
        jackreg.jackknife(fitted(HiddenPlugIn(np.c_[Y, X])), groups=GROUPS)


class Exchangeable(GenericLikelihoodModel):
    def loglike(self, params):
        resid = self.endog - self.exog @ params
        return -(resid @ resid - np.sum(np.bincount(self.family, resid) ** 2) / 8) / 2


def test_a_sum_over_groups_needs_those_groups():
    def fit(keep):
        return fitted(Exchangeable(Y[keep], X[keep], family=GROUPS[keep]))

    whole = fit(GROUPS >= 0)
    with pytest.raises(JackknifeError, match="belong to groups of rows, give groups="):
        jackreg.jackknife(whole)
    res = jackreg.jackknife(whole, groups=GROUPS)
    close(res.params_deleted, [fit(g != GROUPS).params for g in range(10)], 1e-6)
    with pytest.raises(JackknifeError, match="not a sum over groups"):
        res.cov_jackknife(groups=np.arange(40) % 5)


class Gamma(GenericLikelihoodModel):
    def loglikeobs(self, params):
        return stats.gamma.logpdf(self.endog, params[0], scale=params[1])


def test_a_model_without_regressors():
    values = np.exp(DATA["z"][:25] / 2)
    model = Gamma(values, extra_params_names=["shape", "scale"])
    res = jackreg.jackknife(quiet(lambda _: model.fit([4, 0.3], disp=0), None))
    expected = [stats.gamma.fit(values.drop(row), floc=0)[::2] for row in values.index]
    close(res.params_deleted, expected, 1e-6)
    assert list(res.bse.index) == ["shape", "scale"]
    assert "Most influential rows" in str(res.summary())


class Positive(LeastSquares):
    def loglike(self, params):
        return super().loglike(params) if params[0] > 0 else -np.inf


def test_a_refit_that_runs_into_the_end_of_the_range_is_named():
    values = np.r_[np.linspace(-1, 0.9, 19), 12]
    with pytest.warns(JackknifeWarning, match="Deleting row 19 leads to no convergence"):
        res = jackreg.jackknife(fitted(Positive(values, np.ones((20, 1))), [0.5]))
    assert np.isnan(res.bse).all()
    close(res.params_deleted[:19, 0], (values.sum() - values[:19]) / 19, 1e-7)


class Laplace(GenericLikelihoodModel):
    def loglikeobs(self, params):
        return -np.abs(self.endog - self.exog @ params)


def test_a_likelihood_with_corners_is_refused():
    start = sm.QuantReg(Y, X).fit().params
    with pytest.raises(JackknifeError, match="not be smooth"):
        jackreg.jackknife(quiet(lambda _: Laplace(Y, X).fit(start, xtol=1e-9, disp=0), None))
