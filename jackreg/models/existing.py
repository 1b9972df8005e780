"""The jackknife of a fit that statsmodels has already made."""

from typing import Any

import numpy as np

from jackreg.analysis.interface import Analysis
from jackreg.analysis.kinds.linear_fit import LinearAnalysis
from jackreg.analysis.kinds.refitted_fit import RefitAnalysis
from jackreg.core.arrays import squares
from jackreg.errors import JackknifeError, warn
from jackreg.inputs.options import BALANCED
from jackreg.results.statsmodels_results import JackknifeResults, jackknifed
from jackreg.statsmodels_adapter import results as adapter


def _linear_analysis(stock: Any) -> LinearAnalysis:
    """Solve the model again, accurately, and compare with the fit that was handed over."""
    analysis = LinearAnalysis.of(stock.model)
    analysis.params, fit = np.asarray(stock.params, dtype=float), analysis.solution
    slack = 1e-4 * fit.sigma + 1e4 * fit.rounding * fit.nobs**0.5
    off = ~(np.abs(analysis.params - fit.params) <= slack * np.sqrt(squares(fit.basis)))
    off &= ~fit.estimable.is_aliased()
    if not off.any():
        return analysis
    j = int(off.argmax())
    finding = (
        f"The fit's params disagree with the accurate least-squares solution for "
        f"{analysis.labels.naming(off)}: {analysis.params[j]:.8g} against {fit.params[j]:.8g}."
    )
    single = np.float32 in (stock.model.exog.dtype, stock.model.endog.dtype)
    if not (single or fit.rank < len(off) or np.linalg.cond(fit.factor) > 1e7):
        raise JackknifeError(
            f"{finding} If the data have changed since the fit, fit again. Constrained and "
            "regularised fits are not supported; use jackknife_statistic."
        )
    analysis.remarks.append(
        f"{finding} statsmodels has lost digits on this design. The standard errors belong to the "
        "accurate solution, which jackreg.ols and jackreg.OLS give."
    )
    warn(analysis.remarks[-1])
    return analysis


def jackknife(
    results: Any, cov_type: str = BALANCED, *, use_t: bool | None = None, **options: Any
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
    analysis: Analysis
    if adapter.is_linear(stock.model):
        analysis = _linear_analysis(stock)
    elif cov_type != BALANCED:
        raise JackknifeError(
            f"cov_type={cov_type!r} is not valid for {type(stock.model).__name__}, which has no "
            f"closed form. Use {BALANCED!r}."
        )
    else:
        analysis = RefitAnalysis(stock)
    if "groups" not in options or isinstance(results, JackknifeResults):
        analysis.take_units_from(results)
    return jackknifed(stock, analysis, cov_type, options, use_t)


def cov_jackknife(results: Any, cov_type: str = BALANCED, **options: Any) -> Any:
    """The jackknife covariance matrix of an existing fit. The arguments are those of `jackknife`.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> fit = smf.ols("y ~ x", jackreg.datasets.miller()).fit()
    >>> print(jackreg.cov_jackknife(fit).loc["x", "x"].round(4))
    0.026
    """
    return jackknife(results, cov_type, **options).cov_params()
