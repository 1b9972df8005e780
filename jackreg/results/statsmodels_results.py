"""The results that users hold.

marginaleffects looks for "statsmodels" in the name of a result's type, hence this module's name.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.robust.norms import RobustNorm

from jackreg.aliases import Coefficients, FileLike, NewData, Options, Quantity, RandomState
from jackreg.analysis.derived.jackknife_plus import predict_interval
from jackreg.analysis.derived.regression_bootstrap import bootstrap_regression
from jackreg.analysis.derived.robust_fit import RobustOptions, robust_fit
from jackreg.analysis.held_model import ModelAnalysis
from jackreg.errors import check_choice, check_fraction
from jackreg.inputs.options import DELETE_D
from jackreg.report import summaries
from jackreg.report.row_summary import row_summary
from jackreg.report.tables import Summary, Summary2
from jackreg.results.bootstrap import BootstrapEstimate
from jackreg.results.delete_d import DeleteD
from jackreg.results.members import JackknifeMembers
from jackreg.results.nonlinear import NonlinearEstimate
from jackreg.results.plotted import RegressionPlots
from jackreg.results.robust import RobustEstimate
from jackreg.statsmodels_adapter import results as adapter
from jackreg.statsmodels_adapter.versions import STOCK_COV_TYPES, is_stock


def jackknifed(
    stock: Any,
    analysis: ModelAnalysis,
    cov_type: str,
    options: Mapping[str, Any],
    use_t: bool | None,
) -> "JackknifeResults":
    """Give a stock result, which nobody else holds, a jackknife covariance."""
    method, use_t = analysis.choose(cov_type, options), use_t is None or bool(use_t)
    inference = analysis.activate(method, use_t)
    inner = adapter.adopt(stock, analysis)
    cov_kwds = method.public(analysis.offered)
    cov_kwds |= {"description": inference.description, "use_t": use_t}
    adapter.attach(inner, inference.distribution, cov_type, cov_kwds, method.groups is not None)
    return JackknifeResults(inner)


def with_stock_covariance(stock: Any, analysis: ModelAnalysis, groups: Any) -> "JackknifeResults":
    """Add the jackknife's members to a stock result. One-way clusters become its units."""
    analysis.take_units_from(stock, groups)
    return JackknifeResults(adapter.adopt(stock, analysis))


class JackknifeResults(adapter.Wrapper, JackknifeMembers, RegressionPlots):
    """statsmodels results whose tests and intervals follow a jackknife covariance.

    All of statsmodels' members are here. Those below are computed on first use, whichever
    covariance is active. A unit is a row, or a group where ``groups`` was given.
    """

    if TYPE_CHECKING:
        # statsmodels' wrapper passes these on. They are declared so that editors offer them.
        resid: Any
        fittedvalues: Any
        model: Any
        cov_type: str
        cov_kwds: dict[str, Any]
        use_t: bool
        nobs: float
        df_model: float
        df_resid: float
        df_resid_inference: float
        scale: float
        rsquared: float
        rsquared_adj: float
        fvalue: float
        f_pvalue: float
        llf: float
        aic: float
        bic: float
        t_test: Callable[..., Any]
        f_test: Callable[..., Any]
        wald_test: Callable[..., Any]
        wald_test_terms: Callable[..., Any]
        t_test_pairwise: Callable[..., Any]
        predict: Callable[..., Any]
        get_prediction: Callable[..., Any]
        get_influence: Callable[..., Any]
        remove_data: Callable[[], None]

        def save(self, fname: FileLike, remove_data: bool = False) -> None: ...

    def __init__(self, results: Any) -> None:
        self._results = results

    def __repr__(self) -> str:
        inner = self._results
        table = pd.DataFrame(
            {"params": inner.params, "bse": inner.bse}, self._analysis.labels.names
        )
        return f"<{type(inner.model).__name__} results, {inner.cov_type}>\n{table}"

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **kwargs: Any
    ) -> "JackknifeResults":
        """New results of the same fit under another covariance: a jackknife, or a stock one.

        A jackknife keeps the groups, unless it is given others or ``groups=None``.
        """
        stock = adapter.detached(self)
        analysis: ModelAnalysis = self._unchanged.copy_for(stock.model)
        stock_types = STOCK_COV_TYPES if adapter.is_linear(stock.model) else ()
        if stock_types and is_stock(cov_type):
            options = analysis.stock_options(cov_type, kwargs)
            stock = adapter.under_stock_covariance(stock, cov_type, use_t, options)
            return with_stock_covariance(stock, analysis, kwargs.get("groups"))
        check_choice("cov_type", cov_type, (*analysis.offered, *stock_types))
        return jackknifed(stock, analysis, cov_type, kwargs, use_t)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        coefs: Coefficients | None = None,
        **options: Any,
    ) -> Summary:
        """statsmodels' summary, the papers' comparison, the most influential units, and notes.

        For a linear model, ``slim=True`` gives the coefficients and notes alone.
        """
        self._analysis.check_unchanged()
        return summaries.summary(
            self._results, yname, xname, title, check_fraction("alpha", alpha), coefs, **options
        )

    def summary2(self, *args: Any, **kwargs: Any) -> Summary2:
        """statsmodels' second summary, with the jackknife's notes."""
        self._analysis.check_unchanged()
        return summaries.summary2(self._results, *args, **kwargs)

    def jackknife_summary(
        self, *, coefs: Coefficients | None = None, max_rows: int | None = 60
    ) -> Summary:
        """The table by observation of Hinkley's Tables 2.2 and 5.1, with the extremes starred.

        It shows two coefficients unless `coefs` names others. A table longer than `max_rows` is
        abridged to its starred rows.
        """
        return row_summary(self._unchanged, coefs, max_rows)

    def delete_d(
        self, d: int, *, n_resamples: int | None = None, rng: RandomState = None
    ) -> DeleteD:
        """Wu's weighted jackknife, deleting `d` rows at a time, for d from 1 to n - p.

        All subsets are used where that is affordable, or where the budget `n_resamples` covers
        them. Otherwise they are drawn by Shao's (1986) scheme: `n_resamples` of them, or until
        each standard error's Monte Carlo error is under 1%.

        Examples
        --------
        >>> res = jackreg.ols("y ~ x", jackreg.datasets.miller()).fit()
        >>> print(res.delete_d(2).bse["x"].round(6))
        0.126019
        """
        analysis = self._unchanged
        design = analysis.closed_form("delete_d")
        method = analysis.choose(DELETE_D, {"d": d, "n_resamples": n_resamples, "rng": rng})
        return DeleteD(analysis, design, method)

    def nonlinear(
        self,
        func: Callable[[Any], Any],
        cov_type: str | None = None,
        *,
        vectorized: bool = False,
        **options: Unpack[Options],
    ) -> NonlinearEstimate:
        """Jackknife `func` of the coefficients, which may return a number or a vector.

        `func` gets the coefficients as `params` has them. With `vectorized`, it gets a units x
        coefficients table, and returns a value or a row for each unit. `cov_type` and `options`
        are as in `cov_jackknife`; "jk-delete-d" also takes ``scaling="internal"``.

        Examples
        --------
        >>> res = jackreg.ols("y ~ x", jackreg.datasets.miller()).fit()
        >>> print(res.nonlinear(lambda b: b["Intercept"] / b["x"]).bse.round(4))
        1.4165
        """
        analysis = self._unchanged
        offered = dict(analysis.offered)
        if DELETE_D in offered:
            offered[DELETE_D] += ("scaling",)
        method = analysis.choose(cov_type, options, offered)
        return NonlinearEstimate(analysis, method, func, vectorized)

    def fit_robust(
        self,
        method: str = "trimmed",
        *,
        trim: float = 0.1,
        iterate: bool = False,
        weights: ArrayLike | None = None,
        norm: RobustNorm | None = None,
        max_iter: int = 500,
    ) -> RobustEstimate:
        """A robust mean of each coefficient's weighted pseudo-values (Hinkley, section 4).

        Parameters
        ----------
        method : {"trimmed", "trimmed-rows", "l-estimate", "m-estimate"}
            "trimmed" drops floor(trim n) values from each end, and "trimmed-rows" the
            floor(trim n) whole units of largest c.
        trim : float
            At least 0 and below 0.5.
        iterate : bool
            Recompute the pseudo-values about the robust estimate until it settles.
        weights : array_like
            For "l-estimate": symmetric weights on the order statistics, which sum to 1.
        norm : statsmodels.robust.norms.RobustNorm
            For "m-estimate"; Huber's by default.
        max_iter : int
            The most steps that `iterate` takes.

        Examples
        --------
        >>> res = jackreg.ols("y ~ x", jackreg.datasets.enlarger()).fit()
        >>> print(res.fit_robust().params["x"].round(4))
        18.9356
        """
        analysis = self._unchanged
        options = RobustOptions(method, trim, iterate, weights, norm, max_iter)
        return RobustEstimate(robust_fit(analysis, analysis.method.groups, options))

    def bootstrap(
        self,
        n_resamples: int = 1000,
        *,
        rng: RandomState = None,
        indices: ArrayLike | None = None,
        quantity: Quantity = "se",
    ) -> BootstrapEstimate:
        """The pairs (or group) bootstrap of the coefficients, with the jackknife after it.

        The options are those of `jackknife_after_bootstrap`. Resamples that lose rank are
        reported, and count only for the coefficients that they can estimate.
        """
        return BootstrapEstimate(
            bootstrap_regression(self._unchanged, n_resamples, rng, indices, quantity)
        )

    def predict_interval(self, exog: NewData | None = None, alpha: float = 0.1) -> pd.DataFrame:
        """Jackknife+ prediction intervals for OLS: ``mean``, ``lower`` and ``upper``.

        For exchangeable rows they cover with probability at least 1 - 2 alpha, and usually about
        1 - alpha (Barber, Candes, Ramdas and Tibshirani, 2021).
        """
        return predict_interval(self._unchanged, exog, alpha)
