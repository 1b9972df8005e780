"""The jackknife of a fit that statsmodels has already made."""

from typing import Unpack

import numpy as np
from statsmodels.base.model import Results

from jackreg.aliases import Matrix, Options
from jackreg.analysis.held_model import ModelAnalysis
from jackreg.analysis.kinds.linear_fit import LinearAnalysis
from jackreg.analysis.kinds.refitted_fit import RefitAnalysis
from jackreg.errors import JackknifeError
from jackreg.inputs.options import BALANCED
from jackreg.results.statsmodels_results import JackknifeResults, jackknifed
from jackreg.statsmodels_adapter import results as adapter
from jackreg.statsmodels_adapter.stock_covariances import check_clusters


def jackknife(
    results: Results,
    cov_type: str = BALANCED,
    *,
    use_t: bool | None = None,
    **options: Unpack[Options],
) -> JackknifeResults:
    """New results of an existing statsmodels fit, with a jackknife covariance.

    Parameters
    ----------
    results : statsmodels results
        From OLS, WLS, GLS with a diagonal sigma, GLM, Logit, Probit, Poisson or RLM. They are
        left unchanged.
    cov_type : {"jk-balanced", "jk-weighted", "jk-delete-d", "jk-adjusted"}
        Models other than linear take "jk-balanced", by true refits.
    use_t : bool
        Whether tests use the t distribution; True by default.
    **options
        The type's options, as in `OLS.fit`. Refits also take ``n_jobs`` and ``progress``. A fit
        with groups or clusters keeps them, unless ``groups`` is given; None deletes rows.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> fit = smf.ols("y ~ x", jackreg.datasets.miller()).fit()
    >>> print(jackreg.jackknife(fit, "jk-weighted").bse["x"].round(4))
    0.1081
    """
    stock = adapter.detached(results)
    if isinstance(results, JackknifeResults):
        results._analysis.check_unchanged()
    analysis: ModelAnalysis
    if adapter.is_linear(stock.model):
        analysis = LinearAnalysis(stock.model, np.asarray(stock.params, dtype=float))
    elif cov_type != BALANCED:
        raise JackknifeError(
            f"cov_type={cov_type!r} is not valid for {type(stock.model).__name__}, which has no "
            f"closed form. Use {BALANCED!r}."
        )
    else:
        analysis = RefitAnalysis(stock)
    if isinstance(results, JackknifeResults):
        analysis.take_units_from(results)
    elif "groups" not in options:
        check_clusters(results)
        analysis.take_units_from(results)
    return jackknifed(stock, analysis, cov_type, options, use_t)


def cov_jackknife(results: Results, cov_type: str = BALANCED, **options: Unpack[Options]) -> Matrix:
    """The jackknife covariance matrix of an existing fit. The arguments are those of `jackknife`.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> fit = smf.ols("y ~ x", jackreg.datasets.miller()).fit()
    >>> print(jackreg.cov_jackknife(fit).loc["x", "x"].round(4))
    0.026
    """
    return jackknife(results, cov_type, **options).cov_params()
