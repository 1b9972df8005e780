"""What becomes of each public member that a result inherits from statsmodels.

Every member has one of three fates.

- It *follows* the jackknife, with its degrees of freedom, K and a. `overrides` sees to that.
- It is *kept*, and gives what the user's own fit gives. A kept method runs on a disposable copy
  that has the fit's covariance, so that it can neither read the jackknife's nor change the result.
- It is *refused*, with a reason.

A class takes the tables of all its bases, and the nearest base decides. A member that is in no
table belongs to a user's own subclass, and is left as it is.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, Literal, NamedTuple, NoReturn, TypeVar

from statsmodels.base import model as base
from statsmodels.discrete import count_model, discrete_model, truncated_model
from statsmodels.duration.hazard_regression import PHRegResults
from statsmodels.genmod import generalized_estimating_equations as gee
from statsmodels.genmod.generalized_linear_model import GLMResults
from statsmodels.miscmodels.ordinal_model import OrderedResults
from statsmodels.othermod.betareg import BetaResults
from statsmodels.regression import linear_model
from statsmodels.regression.mixed_linear_model import MixedLMResults
from statsmodels.regression.quantile_regression import QuantRegResults
from statsmodels.robust.robust_linear_model import RLMResults

from jackreg.errors import JackknifeError

C = TypeVar("C", bound=type)
Fate = Literal["follows", "kept", "kept in place", "refused"]


class RefusedError(JackknifeError, NotImplementedError):
    """A member that this kind of fit does not offer."""


class AbsentError(RefusedError, AttributeError):
    """Refuses an attribute in a way that lets other packages' tables leave it out."""


class Members(NamedTuple):
    """The fates of some members. Each string lists names, with spaces between them.

    Attributes
    ----------
    kept_in_place : kept methods that run on the result itself, because their purpose is to change
        it, or because they warn of its covariance
    refused : the reason, by the names that it holds for. Those of methods end in "()".
    where : completes "... is not offered", if that is not to name the model
    """

    follow: str = ""
    kept: str = ""
    kept_in_place: str = ""
    refused: Mapping[str, str] = {}
    where: str = ""

    def reasons(self) -> dict[str, str]:
        return {name: reason for names, reason in self.refused.items() for name in names.split()}

    def fates(self) -> dict[str, Fate]:
        listed: dict[Fate, str] = {
            "follows": self.follow,
            "kept": self.kept,
            "kept in place": self.kept_in_place,
            "refused": " ".join(self.reasons()).replace("()", ""),
        }
        return {name: fate for fate, names in listed.items() for name in names.split()}


def not_offered(
    member: str, where: str, reason: str, kind: type[RefusedError] = RefusedError
) -> RefusedError:
    return kind(f"{member} is not offered {where}. {reason}")


NOT_IN_STATSMODELS = "statsmodels cannot compute it for this model."
_NO_MARGINS = (
    "statsmodels has no marginal effects for a model in two parts. Give nonlinear a function that "
    "computes the effect from the parameters."
)
_NO_TERMS = {
    "wald_test_terms() t_test_pairwise()": "It cannot find the formula's terms among the "
    "parameters of a model with several equations. Name the coefficients in wald_test or t_test."
}
_LIKELIHOOD_RATIO = "llnull llr llr_pvalue prsquared"
WHITE = "HC0_se HC1_se HC2_se HC3_se cov_HC0 cov_HC1 cov_HC2 cov_HC3"

TABLES: dict[type, Members] = {
    base.LikelihoodModelResults: Members(
        follow="""bse conf_int cov_kwds cov_params cov_params_default cov_type df_resid_inference
            f_test n_groups pvalues summary summary2 t_test t_test_pairwise tvalues use_t wald_test
            wald_test_terms""",
        kept="""converged df_model df_resid k_constant llf method mle_retvals mle_settings model
            nobs normalized_cov_params params predict scale""",
        kept_in_place="initialize load remove_data save",
    ),
    linear_model.RegressionResults: Members(
        follow="compare_lm_test f_pvalue fvalue get_prediction get_robustcov_results",
        kept=f"""aic bic centered_tss condition_number eigenvals ess fittedvalues het_scale
            info_criteria mse_model mse_resid mse_total resid resid_pearson rsquared rsquared_adj
            ssr uncentered_tss wresid {WHITE}""",
        kept_in_place="compare_f_test compare_lr_test",
    ),
    linear_model.OLSResults: Members(kept="conf_int_el el_test get_influence outlier_test"),
    QuantRegResults: Members(
        kept="bandwidth history iterations mse prsquared q sparsity",
        refused={
            f"{WHITE} compare_lm_test()": "It holds for least squares alone. Use bse or f_test."
        },
    ),
    RLMResults: Members(
        follow="chisq fit_options",
        kept="bcov_scaled bcov_unscaled cov fit_history fittedvalues resid sresid weights",
        refused={"llf": "A robust fit has no likelihood."},
    ),
    GLMResults: Members(
        follow="get_margeff get_prediction",
        kept="""aic bic bic_deviance bic_llf deviance family fit_history fittedvalues
            get_distribution get_hat_matrix_diag get_influence info_criteria llf_scaled llnull mu
            null null_deviance pearson_chi2 plot_added_variable plot_ceres_residuals
            plot_partial_residuals pseudo_rsquared resid_anscombe resid_anscombe_scaled
            resid_anscombe_unscaled resid_deviance resid_pearson resid_response resid_working
            score_test""",
    ),
    gee.GEEResults: Members(
        follow="standard_errors",
        kept="""centered_resid cov_naive cov_robust cov_robust_bc cov_struct ctol first_dep_update
            maxiter params_niter params_sensitivity plot_isotropic_dependence qic resid
            resid_centered resid_centered_split resid_split score_norm sensitivity_params
            split_centered_resid split_resid""",
        refused={
            "get_hat_matrix_diag() get_influence()": f"{NOT_IN_STATSMODELS} Use group_table.",
            "score_test()": "It needs a constrained fit, which has no jackknife. Use wald_test.",
        },
    ),
    gee.OrdinalGEEResults: Members(kept="plot_distribution", refused=_NO_TERMS),
    gee.NominalGEEResults: Members(
        kept="plot_distribution",
        refused=_NO_TERMS
        | {
            """aic bic bic_deviance bic_llf deviance get_distribution() get_prediction()
            info_criteria() llf llf_scaled() llnull null null_deviance pseudo_rsquared()
            resid_anscombe resid_anscombe_scaled resid_anscombe_unscaled resid_deviance
            resid_working""": NOT_IN_STATSMODELS
        },
    ),
    discrete_model.DiscreteResults: Members(
        follow="get_margeff get_prediction",
        kept=f"""aic bic fittedvalues get_distribution get_influence im_ratio info_criteria
            res_null resid_pearson resid_response score_test {_LIKELIHOOD_RATIO}""",
        kept_in_place="set_null_options",
    ),
    discrete_model.BinaryResults: Members(kept="pred_table resid_dev resid_generalized"),
    discrete_model.CountResults: Members(kept="get_diagnostic predict_prob resid"),
    discrete_model.NegativeBinomialResults: Members(follow="lnalpha_std_err", kept="lnalpha"),
    count_model.ZeroInflatedResults: Members(refused=_NO_TERMS | {"get_margeff()": _NO_MARGINS}),
    truncated_model.TruncatedLFGenericResults: Members(
        refused={"get_distribution()": NOT_IN_STATSMODELS}
    ),
    truncated_model.HurdleCountResults: Members(
        kept="results_count results_zero",
        refused=_NO_TERMS
        | {"get_margeff()": _NO_MARGINS, "get_distribution()": NOT_IN_STATSMODELS},
    ),
    discrete_model.MultinomialResults: Members(
        kept="J K pred_table resid_misclassified",
        refused=_NO_TERMS
        | {
            "get_distribution() get_prediction()": f"{NOT_IN_STATSMODELS} Use predict.",
            "margeff()": "Use get_margeff.",
        },
    ),
    base.ResultMixin: Members(
        kept="aic bic bsejac bsejhj covjac covjhj df_modelwc hessv score_obsv",
        refused={"get_nlfun()": "Use nonlinear."},
    ),
    base.GenericLikelihoodModelResults: Members(follow="get_prediction", kept="endog exog"),
    OrderedResults: Members(kept=f"hasconst pred_table resid_prob {_LIKELIHOOD_RATIO}"),
    BetaResults: Members(
        kept=f"""df_resid_null fitted_precision fittedvalues get_distribution
            get_distribution_params get_influence k_null pseudo_rsquared res_null resid
            resid_pearson {_LIKELIHOOD_RATIO}""",
        kept_in_place="set_null_options",
    ),
    MixedLMResults: Members(
        follow="bse_fe bse_re",
        kept="""cov_pen cov_re cov_re_unscaled fe_params fittedvalues freepat hist k_fe k_re k_re2
            k_vc params_object profile_re random_effects random_effects_cov reml resid use_sqrt
            vcomp""",
        refused={"bsejac bsejhj covjac covjhj score_obsv": NOT_IN_STATSMODELS},
    ),
    PHRegResults: Members(
        follow="predict standard_errors",
        kept="""baseline_cumulative_hazard baseline_cumulative_hazard_function covariance_type
            get_distribution groups martingale_residuals schoenfeld_residuals score_residuals
            weighted_covariate_averages""",
    ),
}


def _tables(cls: type) -> list[Members]:
    """Those of a class and its bases, the nearest last."""
    return [TABLES[each] for each in reversed(cls.__mro__) if each in TABLES]


@cache
def _fates(cls: type) -> dict[str, Fate]:
    return {name: fate for table in _tables(cls) for name, fate in table.fates().items()}


def fate(results: Any, name: str) -> Fate | None:
    return _fates(results.__class__).get(name)


def _refusing(listed: str, where: str, reason: str) -> Any:
    """A method that refuses its call, or an attribute that refuses to be read."""
    name, is_method = listed.removesuffix("()"), listed.endswith("()")
    kind = RefusedError if is_method else AbsentError
    if name == "effects":  # anova_lm would compute its own if this were merely absent.
        name, kind = "anova_lm's sequential table", RefusedError

    def refuse(self: Any, *args: Any, **kwargs: Any) -> NoReturn:
        raise not_offered(name, where or f"for {type(self.model).__name__}", reason, kind)

    refuse.__doc__ = f"Not offered. {reason}"
    return refuse if is_method else property(refuse)


def with_refusals(cls: C) -> C:
    """Put in place each refusal that the tables hold for a class."""
    for table in _tables(cls):
        for listed, reason in table.reasons().items():
            setattr(cls, listed.removesuffix("()"), _refusing(listed, table.where, reason))
    return cls


def decided(table: Members) -> Callable[[C], C]:
    """Decorate one of jackreg's own classes with its table."""

    def register(cls: C) -> C:
        TABLES[cls] = table
        return with_refusals(cls)

    return register
