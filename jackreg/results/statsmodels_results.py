"""The results that users hold.

marginaleffects looks for "statsmodels" in the name of a result's type, hence this module's name.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jackreg.analysis.derived.jackknife_plus import predict_interval
from jackreg.analysis.derived.regression_bootstrap import bootstrap_regression
from jackreg.analysis.interface import Analysis
from jackreg.analysis.kinds.linear_fit import LinearAnalysis
from jackreg.core.arrays import Array
from jackreg.errors import JackknifeError, check_choice, check_fraction
from jackreg.inputs.frames import to_pandas
from jackreg.inputs.groups import Groups
from jackreg.inputs.options import ADJUSTED, DELETE_D, Method
from jackreg.report import plotting, summaries
from jackreg.report.row_summary import row_summary
from jackreg.report.tables import Summary, Summary2
from jackreg.results.bootstrap import BootstrapEstimate
from jackreg.results.delete_d import DeleteD
from jackreg.results.nonlinear import NonlinearEstimate
from jackreg.results.robust import RobustEstimate, fit_robust
from jackreg.statsmodels_adapter import results as adapter
from jackreg.statsmodels_adapter.versions import STOCK_COV_TYPES, is_stock, shallow_copy


def jackknifed(
    stock: Any, analysis: Analysis, cov_type: str, options: dict[str, Any], use_t: bool | None
) -> "JackknifeResults":
    """Give a stock result, which nobody else holds, a jackknife covariance."""
    inference = analysis.activate(analysis.choose(cov_type, options))
    use_t = use_t is None or bool(use_t)
    if not use_t:
        inference.without_t()
    inner = adapter.adopt(stock, analysis)
    cov_kwds = analysis.method.public(analysis.offered) | {"description": inference.description}
    adapter.attach(inner, inference.distribution, cov_type, cov_kwds, use_t)
    if analysis.method.groups is not None:
        inner.n_groups = int(inference.distribution.df) + 1
    return JackknifeResults(inner)


def with_stock_covariance(stock: Any, analysis: Analysis) -> "JackknifeResults":
    """Add the jackknife's members to a stock result. One-way clusters become its units."""
    analysis.take_units_from(stock)
    return JackknifeResults(adapter.adopt(stock, analysis))


class JackknifeResults(adapter.Wrapper):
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

        def save(self, fname: Any, remove_data: bool = False) -> None: ...

    def __init__(self, results: Any) -> None:
        self._results = results

    def __repr__(self) -> str:
        inner = self._results
        table = pd.DataFrame(
            {"params": inner.params, "bse": inner.bse}, self._analysis.labels.names
        )
        return f"<{type(inner.model).__name__} results, {inner.cov_type}>\n{table}"

    def _linear(self, member: str) -> LinearAnalysis:
        if not isinstance(self._analysis, LinearAnalysis):
            raise JackknifeError(
                f"{member} needs a linear model, not {type(self._results.model).__name__}. This "
                "result has params_deleted, balanced pseudovalues, bias and nonlinear."
            )
        self._analysis.check_unchanged()
        return self._analysis

    def cov_jackknife(self, cov_type: str | None = None, **options: Any) -> Any:
        """Any jackknife covariance of this fit, without refitting it.

        None means the active type with its options. A named type starts from its defaults, and
        keeps the active groups if it takes groups; ``groups=None`` goes back to rows.
        """
        inference = self._unchanged.inference(self._analysis.choose(cov_type, options))
        if inference is not self._analysis.active:
            inference.announced()
        return self._analysis.labels.square(inference.distribution.cov())

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **kwargs: Any
    ) -> "JackknifeResults":
        """New results of the same fit under another covariance: a jackknife, or a stock one.

        A jackknife keeps the groups, unless it is given others or ``groups=None``.
        """
        stock, old = adapter.detached(self), self._unchanged
        analysis = shallow_copy(old)
        analysis.model, analysis.active = stock.model, None
        analysis.forget_units()
        if isinstance(old, LinearAnalysis) and is_stock(cov_type):
            analysis.method = Method()
            kwargs = {name: to_pandas(value) for name, value in kwargs.items()}
            if cov_type != "nonrobust":
                stock = stock.get_robustcov_results(cov_type, use_t, **kwargs)
            else:
                stock = type(stock)(
                    stock.model, stock.params, stock.normalized_cov_params, use_t=use_t
                )
            return with_stock_covariance(stock, analysis)
        check_choice(
            "cov_type", cov_type, (*old.offered, *STOCK_COV_TYPES * isinstance(old, LinearAnalysis))
        )
        return jackknifed(stock, analysis, cov_type, kwargs, use_t)

    @property
    def params_deleted(self) -> Any:
        """Units x coefficients: the estimate without each unit, and NaN where there is none."""
        analysis = self._unchanged
        analysis.caution_once()
        shifts, _, index = analysis.shifts(analysis.method)
        return analysis.labels.table(analysis.center + shifts, index)

    def pseudovalues(self, kind: str | None = None) -> Any:
        """Units x coefficients: Hinkley's "balanced" (P) or "weighted" (Q) pseudo-values.

        P_i = n b - (n-1) b_(i), and Q_i = b + n (1 - w_i)(b - b_(i)). The default is Q under
        "jk-weighted" and "jk-delete-d", and P otherwise.

        Examples
        --------
        >>> res = jackreg.ols("y ~ x", jackreg.datasets.miller()).fit()
        >>> print(res.pseudovalues("weighted").loc[0, "x"].round(3))
        1.805
        """
        analysis = self._unchanged
        kind = analysis.method.pseudovalue_kind if kind is None else kind
        check_choice("kind", kind, ("balanced", "weighted"))
        analysis.caution_once()
        if kind == "balanced":
            return analysis.labels.table(*analysis.balanced_pseudovalues(analysis.method))
        return analysis.labels.table(*self._linear("kind='weighted'").weighted_pseudovalues())

    @property
    def bias(self) -> Any:
        """The jackknife's estimate of the bias: ``params - params_jackknife``."""
        self._unchanged.caution_once()
        return self._analysis.labels.vector(self._analysis.bias(self._analysis.method))

    @property
    def params_jackknife(self) -> Any:
        """The active type's bias-corrected estimate. The weighted types reproduce `params`."""
        return self.params - self.bias

    def _adjustment(self) -> tuple[Array, Array]:
        analysis = self._linear(f"cov_type={ADJUSTED!r}")
        distribution = analysis.distribution
        if distribution is None or distribution.adjustment is None:
            distribution = analysis.infer(
                analysis.method.switched(ADJUSTED, analysis.offered)
            ).distribution
        df, scale = distribution.reference()
        aliased = np.where(distribution.estimable.is_aliased(), np.nan, 1)
        return df * aliased, scale * aliased

    @property
    def df_adjusted(self) -> Any:
        """Hansen's degrees of freedom K for each coefficient."""
        return self._analysis.labels.vector(self._adjustment()[0])

    @property
    def scale_adjusted(self) -> Any:
        """Hansen's scale a for each coefficient."""
        return self._analysis.labels.vector(self._adjustment()[1])

    def influence_table(self) -> pd.DataFrame:
        """A row per observation, of Hinkley's and the classical measures of influence.

        The columns are ``resid``, the leverage ``w``, ``c`` = n w R^2, ``resid_deleted``, the
        externally studentised ``student_resid``, ``cooks_d``, ``dffits``, and DFBETAS as
        ``dfb_<name>``. For WLS, rows are scaled by the roots of their weights.
        """
        return self._linear("influence_table").influence_table()

    def group_table(self, groups: Any = None) -> pd.DataFrame:
        """A row per group: the active groups, or the `groups` given.

        The columns are ``nobs``, ``leverage``, each coefficient's partial leverage
        ``partial_<name>`` and estimate without the group ``deleted_<name>``, and ``singular``.
        """
        analysis = self._unchanged
        found: Groups | None = (
            analysis.method.groups if groups is None else analysis.read_groups(groups)
        )
        if found is None:
            raise JackknifeError(
                "This fit has no groups. Call group_table(groups=...), or fit with groups."
            )
        table: pd.DataFrame = analysis.group_table(found)
        return table

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> Summary:
        """statsmodels' summary, the papers' comparison, the most influential units, and notes.

        For a linear model, ``slim=True`` gives the coefficients and notes alone.
        """
        self._analysis.check_unchanged()
        return summaries.summary(
            self._results, yname, xname, title, check_fraction("alpha", alpha), **options
        )

    def summary2(self, *args: Any, **kwargs: Any) -> Summary2:
        """statsmodels' second summary, with the jackknife's notes."""
        self._analysis.check_unchanged()
        return summaries.summary2(self._results, *args, **kwargs)

    def jackknife_summary(self, *, coefs: Any = None, max_rows: int | None = 60) -> Summary:
        """The table by observation of Hinkley's Tables 2.2 and 5.1, with the extremes starred.

        It shows two coefficients unless `coefs` names others. A table longer than `max_rows` is
        abridged to its starred rows.
        """
        return row_summary(self._linear("jackknife_summary"), coefs, max_rows)

    def delete_d(self, d: int, *, n_resamples: int | None = None, rng: Any = None) -> DeleteD:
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
        analysis = self._linear("delete_d")
        return DeleteD(
            analysis, analysis.choose(DELETE_D, {"d": d, "n_resamples": n_resamples, "rng": rng})
        )

    def nonlinear(
        self,
        func: Callable[[Any], Any],
        cov_type: str | None = None,
        *,
        vectorized: bool = False,
        **options: Any,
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
        offered = {
            name: (*own, *("scaling",) * (name == DELETE_D))
            for name, own in analysis.offered.items()
        }
        return NonlinearEstimate(
            analysis, analysis.choose(cov_type, options, offered), func, vectorized
        )

    def fit_robust(
        self,
        method: str = "trimmed",
        *,
        trim: float = 0.1,
        iterate: bool = False,
        weights: Any = None,
        norm: Any = None,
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
        analysis = self._linear("fit_robust")
        return fit_robust(
            analysis, analysis.method.groups, method, trim, iterate, weights, norm, max_iter
        )

    def bootstrap(
        self, n_resamples: int = 1000, *, rng: Any = None, indices: Any = None, quantity: Any = "se"
    ) -> BootstrapEstimate:
        """The pairs (or group) bootstrap of the coefficients, with the jackknife after it.

        The options are those of `jackknife_after_bootstrap`. Resamples that lose rank are
        reported, and count only for the coefficients that they can estimate.
        """
        return bootstrap_regression(self._linear("bootstrap"), n_resamples, rng, indices, quantity)

    def predict_interval(self, exog: Any = None, alpha: float = 0.1) -> pd.DataFrame:
        """Jackknife+ prediction intervals for OLS: ``mean``, ``lower`` and ``upper``.

        For exchangeable rows they cover with probability at least 1 - 2 alpha, and usually about
        1 - alpha (Barber, Candes, Ramdas and Tibshirani, 2021).
        """
        return predict_interval(self._linear("predict_interval"), exog, alpha)

    def plot_influence(self, ax: Any = None, *, named: int = 5) -> Any:
        """Plot leverage against the residual, with contours of c. Returns the figure.

        The `named` units of largest c are labelled.
        """
        return plotting.plot_influence(self._linear("plot_influence"), ax, named)

    def plot_pseudovalues(
        self,
        ax: Any = None,
        *,
        coefs: Any = None,
        against: Any = None,
        kind: str | None = None,
        trim: float = 0.1,
    ) -> Any:
        """Plot each coefficient's pseudo-values, and mark those that `trim` would drop.

        They are drawn against the units' positions, or `against` a regressor, a column or an
        array. `kind` is "weighted" for linear models unless given. `ax` holds one Axes for each
        of `coefs`; the first six are drawn by default. Returns the figure.
        """
        kind = kind or ("weighted" if isinstance(self._analysis, LinearAnalysis) else "balanced")
        values = np.asarray(self.pseudovalues(kind))
        return plotting.plot_pseudovalues(self._analysis, values, ax, coefs, against, trim)
