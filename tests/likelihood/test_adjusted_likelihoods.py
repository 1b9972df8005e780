"""K and a of every model without a working design, against each unit's information as defined."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from general_cases import BY_GROUPS, BY_ROWS, DATA, FITS, TIGHT, fitted, flat, quiet
from oracles import close, hansen, reference, wishart_df
from scipy import linalg, stats
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.numdiff import approx_hess3

import jackreg

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")

#: Seven units of unequal size, which hold the models' own groups whole.
UNITS = pd.Series(np.digitize(DATA["g"], [1, 3, 6, 9, 13, 18]), DATA.index)
LIKELIHOODS = [
    name for name in FITS if not name.startswith(("PHReg", "Mixed", "Quant")) and "GEE" not in name
]


def adjusted(fit, groups=UNITS, **options):
    return quiet(lambda f: jackreg.jackknife(f, "jk-adjusted", groups=groups, **options), fit)


def as_design(grams):
    """Rows with these cross-products, less their negative parts, and the unit of each."""
    root = linalg.sqrtm(sum(grams)).real
    rows = []
    for gram in grams:
        values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, gram).T))
        rows.append((vectors * np.sqrt(np.maximum(values, 0))).T @ root)
    return np.vstack(rows), np.repeat(np.arange(len(grams)), len(root))


def check(result, grams, tolerance):
    x, units = as_design(grams)
    df, scale = np.transpose([hansen(x, r, units) for r in np.eye(x.shape[1])])
    close(flat(result.df_adjusted)[: len(df)], df, tolerance)
    close(flat(result.scale_adjusted)[: len(df)], scale, tolerance)


def loglike(name, data):
    model = quiet(FITS[name], data).model
    if name == "ConditionalMNLogit":
        return lambda params: model.loglike(params.reshape(2, 2).T.ravel())
    return model.loglike


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_likelihood_has_the_curvature_of_each_unit(name):
    result = adjusted(fitted(name))

    def curvature(data):
        return -approx_hess3(flat(result.params), loglike(name, data), 1e-3)

    whole = curvature(DATA)
    check(result, [whole - curvature(DATA[unit != UNITS]) for unit in range(7)], 2e-3)


@pytest.mark.parametrize("groups", [UNITS, None], ids=["groups", "rows"])
@pytest.mark.parametrize("name", ["PHReg", "PHReg breslow"])
def test_cox_has_each_rows_share_of_the_risk_sets(name, groups):
    fit = fitted(name)
    model, x = fit.model, fit.model.exog
    strata, entry, offset = (
        np.zeros(len(x)) if each is None else each
        for each in (model.strata, model.entry, model.offset)
    )
    rows = np.zeros((len(x), x.shape[1], x.shape[1]))
    for stratum, time in {
        *zip(strata[model.status == 1], model.endog[model.status == 1], strict=True)
    }:
        at_risk = (strata == stratum) & (entry <= time) & (model.endog >= time)
        tied = at_risk & (model.endog == time) & (model.status == 1)
        for k in range(tied.sum()):
            hazards = np.exp(x @ fit.params + offset) * at_risk
            hazards *= 1 - tied * (model.ties == "efron") * k / tied.sum()
            gaps = x - hazards @ x / hazards.sum()
            rows += np.einsum("i,ij,ik->ijk", hazards / hazards.sum(), gaps, gaps)
    close(rows.sum(axis=0), -model.hessian(fit.params))
    grams = list(rows) if groups is None else [rows[unit == UNITS].sum(axis=0) for unit in range(7)]
    check(adjusted(fit, groups), grams, 1e-5)


def by_unit(gram_of_group):
    unit_of = UNITS.groupby(DATA["g"]).first()
    return [sum(gram_of_group(g) for g in unit_of.index[unit_of == unit]) for unit in range(7)]


@pytest.mark.parametrize("name", ["MixedLM", "MixedLM slopes"])
def test_a_mixed_model_has_its_fitted_variances_and_counts_units_equally_for_them(name):
    fit = fitted(name)

    def gram(g):
        rows = fit.model.row_indices[g]
        x, z = fit.model.exog[rows], fit.model.exog_re[rows]
        return x.T @ np.linalg.solve(
            z @ np.asarray(fit.cov_re) @ z.T + fit.scale * np.eye(len(x)), x
        )

    result = adjusted(fit)
    check(result, by_unit(gram), 1e-3)
    close(result.df_adjusted.iloc[fit.k_fe :].to_numpy(), np.full(fit.k_re2, 6.0))
    close(result.scale_adjusted.iloc[-1], (7 / 6) ** 0.5)


@pytest.mark.parametrize("name", ["GEE", "GEE weighted", "GEE grid", "GEE unstructured"])
def test_a_gee_has_its_working_covariance(name):
    model = quiet(FITS[name], DATA).model

    def gram(g):
        i = list(model.group_labels).index(g)
        mean, linear = model.cached_means[i]
        cov, is_correlation = model.cov_struct.covariance_matrix(mean, i)
        if name == "GEE grid":
            cov = model.cov_struct.dep_params ** np.abs(
                np.subtract.outer(*[np.arange(len(mean))] * 2)
            )
        spread = np.sqrt(model.family.variance(mean)) if is_correlation else np.ones(len(mean))
        d = model.mean_deriv(model.exog_li[i], linear) / spread[:, None]
        return (
            d.T @ np.linalg.solve(cov, d) * (1 if model.weights is None else model.weights_li[i][0])
        )

    check(adjusted(fitted(name)), by_unit(gram), 1e-4)


@pytest.mark.parametrize(
    "fit", [lambda: smf.rlm("y ~ x + z", DATA).fit(), lambda: fitted("QuantReg")]
)
def test_robust_and_quantile_fits_have_the_k_of_least_squares(fit):
    result, plain = adjusted(fit()), jackreg.ols("y ~ x + z", DATA).fit("jk-adjusted", groups=UNITS)
    close(result.df_adjusted, plain.df_adjusted)
    close(result.scale_adjusted, plain.scale_adjusted)
    close(result.f_test("x, z").df_denom, wishart_df(plain.model.exog, np.eye(3)[1:], UNITS) - 1)


def test_club_sandwich_on_the_epilepsy_trial():
    data, formula = pd.read_csv(reference("epil.csv")), "y ~ lbase + trt + lage + V4"
    mixed = jackreg.jackknife(smf.mixedlm(formula, data, groups="subject").fit(), "jk-adjusted")
    close(mixed.df_adjusted.to_numpy()[:5], [26.838392, 22.565065, 51.550640, 25.415496, 58], 1e-5)
    gee = smf.gee(formula, "subject", data, family=sm.families.Poisson()).fit()
    expected = [25.536577, 6.800541, 20.894310, 18.201442, 26.100532]
    close(jackreg.jackknife(gee, "jk-adjusted").df_adjusted.to_numpy(), expected, 1e-5)


@pytest.mark.parametrize("name", [*BY_ROWS, *BY_GROUPS, "QuantReg"])
def test_the_members_follow_and_survive_saving(name):
    result = adjusted(fitted(name))
    params, frame = flat(result.params), result.summary_frame()
    center = result._engine.fit.center
    close(
        flat(result.bse),
        np.sqrt(np.square(np.asarray(result.params_deleted) - center).sum(axis=0)),
        1e-8,
        1e-7,
    )
    df, scale = flat(result.df_adjusted), flat(result.scale_adjusted)
    close(frame["p_value"].to_numpy(), 2 * stats.t.sf(scale * frame["statistic"].abs(), df))
    first = np.eye(len(params))[0]
    close(result.t_test(first).pvalue, frame["p_value"].iloc[0])
    close(result.nonlinear(lambda b: 2 * np.ravel(b)[0]).df, df[0], 1e-5)
    table = result.group_table()
    close(table["leverage"].sum(), len(params))
    close(
        flat(result.effective_groups), 1 / np.square(table.filter(like="partial_")).sum().to_numpy()
    )
    for text in quiet(lambda r: [str(r.summary()), str(r.summary2())], result):
        assert " K " in text
    if "Generic" not in name:
        loaded, contrast = pickle.loads(pickle.dumps(result)), np.ones(len(params))
        close(loaded.t_test(contrast).pvalue, result.t_test(contrast).pvalue, 1e-6)
        quiet(lambda r: r.remove_data(), loaded)
        close(loaded.t_test(contrast).pvalue, result.t_test(contrast).pvalue, 1e-6)


def test_marginal_effects_and_predictions_have_their_own_k():
    result = adjusted(fitted("NegativeBinomial"))
    effects = result.get_margeff(method="eydx")
    close(effects.pvalues, result.pvalues.to_numpy()[1:-1], 1e-4)
    linear = result.get_prediction(result.model.exog[:2], which="linear", transform=False)
    test = result.t_test(np.c_[result.model.exog[:2], [0, 0]])
    close(np.ptp(linear.conf_int(), axis=1), np.ptp(test.conf_int(), axis=1), 1e-5)


class WholeSum(GenericLikelihoodModel):
    def loglike(self, params):
        return stats.poisson.logpmf(self.endog, np.exp(self.exog @ params)).sum()


@pytest.mark.parametrize("groups", [UNITS, None], ids=["groups", "rows"])
def test_a_likelihood_without_terms_equals_the_glm(groups):
    data, groups = DATA.head(60), None if groups is None else groups.head(60)
    y, x = data["count"], sm.add_constant(data[["x"]])
    result, glm = (
        adjusted(WholeSum(y, x).fit(**TIGHT), groups),
        adjusted(sm.Poisson(y, x).fit(disp=0), groups),
    )
    close(result.conf_int(), glm.conf_int(), 1e-4)


def test_a_lost_coefficient_is_nan_and_the_others_keep_their_k():
    data = DATA.assign(own=1 * (UNITS == 3))
    fit = smf.gee("count ~ x + own", "g", data, family=sm.families.Poisson()).fit()
    with pytest.warns(jackreg.JackknifeWarning, match="group 3 loses rank"):
        result = jackreg.jackknife(fit, "jk-adjusted", groups=UNITS)
    glm = adjusted(smf.poisson("count ~ x + own", data).fit(disp=0))
    assert np.isnan(result.bse["own"])
    close(result.pvalues["x"], glm.pvalues["x"], 1e-4)
    fit = WholeSum(data["count"], sm.add_constant(data[["x", "own"]])).fit(**TIGHT)
    close(adjusted(fit).df_adjusted["x"], glm.df_adjusted["x"], 1e-4)
