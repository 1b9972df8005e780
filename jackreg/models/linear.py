"""OLS and WLS, from arrays or from a formula."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.regression import linear_model

from jackreg.aliases import ColumnLike, FrameLike
from jackreg.analysis.inference import aliased_caution
from jackreg.analysis.kinds.linear_fit import LinearAnalysis
from jackreg.core.arrays import Array
from jackreg.errors import JackknifeError, check_choice, warn
from jackreg.inputs.alignment import Origin, Stage
from jackreg.inputs.columns import as_numbers, check_weights, refuse_dask
from jackreg.inputs.formula.namespace import caller_names
from jackreg.inputs.options import BALANCED, LINEAR, merged
from jackreg.results.design_report import DesignReport
from jackreg.results.statsmodels_results import JackknifeResults, jackknifed, with_stock_covariance
from jackreg.statsmodels_adapter.data import model_data
from jackreg.statsmodels_adapter.formula.from_formula import model_from_formula
from jackreg.statsmodels_adapter.lean_models import Lean
from jackreg.statsmodels_adapter.stock_covariances import check_stock_options
from jackreg.statsmodels_adapter.versions import STOCK_COV_TYPES, is_stock

NO_WEIGHTS = "OLS takes no weights, and statsmodels would ignore them. Use wls or WLS."


def _arrays(endog: Any, exog: Any) -> tuple[Any, Any]:
    if exog is None:
        raise JackknifeError("exog is None. Give the design matrix, with any constant.")
    exog = as_numbers(exog, "exog")
    if exog.ndim not in (1, 2):
        raise JackknifeError(f"exog has shape {np.shape(exog)}. Give rows x regressors.")
    endog = np.zeros(len(exog)) if endog is None else as_numbers(endog, "endog")
    if endog.shape not in ((len(exog),), (len(exog), 1)):
        raise JackknifeError(
            f"endog has shape {np.shape(endog)}. Give one value for each of the {len(exog):,} rows "
            "of exog."
        )
    return endog, exog


def _row_weights(weights: Any, endog: Any, exog: Any, missing: str) -> Array:
    count, index = len(exog), getattr(exog, "index", getattr(endog, "index", None))
    if np.ndim(weights) == 0 and not isinstance(weights, str):
        weights = np.full(count, weights)
    if isinstance(weights, str | pd.Series | pd.DataFrame) or np.shape(weights) != (count,):
        weights = Origin([Stage(count, index, None)]).align(weights, "weights")
    values = np.asarray(as_numbers(weights, "weights"))
    check_weights(values, index, missing=missing)
    return values


class _Linear(Lean):
    _has_response = True

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: FrameLike,
        subset: ArrayLike | None = None,
        drop_cols: Sequence[str] | None = None,
        **kwargs: Any,
    ) -> Self:
        """The model of a formula, which means what it means in statsmodels."""
        if "weights" in kwargs and issubclass(cls, OLS):
            raise JackknifeError(NO_WEIGHTS)
        names = caller_names(formula, kwargs.pop("eval_env", None), 1)
        model: Self = model_from_formula(cls, formula, data, names, subset, drop_cols, **kwargs)
        return model

    def fit(
        self,
        method: str = "pinv",
        cov_type: str = BALANCED,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **options: Any,
    ) -> JackknifeResults:
        """Fit by least squares, with a jackknife covariance or any of statsmodels'.

        Parameters
        ----------
        method : {"pinv", "qr"}
            Kept from statsmodels. Both give the same accurate solution.
        cov_type : str
            "jk-balanced", "jk-weighted", "jk-delete-d", "jk-adjusted", or a stock type.
        cov_kwds : dict
            The type's options: ``groups``, ``center`` and ``singular`` for "jk-balanced";
            ``ddof`` for "jk-weighted"; ``d``, ``n_resamples`` and ``rng`` for "jk-delete-d";
            ``groups`` and ``singular`` for "jk-adjusted".
        use_t : bool
            Whether tests use the t distribution. True by default for the jackknife types.
        """
        if method not in ("pinv", "qr"):
            raise JackknifeError(
                f"method={method!r} is not valid. It is 'pinv' or 'qr'; the covariance goes in "
                "cov_type=."
            )
        if not self._has_response:
            raise JackknifeError("This model has no response, so it offers design_report() alone.")
        keywords, options = list(options), merged(cov_kwds, options)
        if not (isinstance(cov_type, str) and cov_type in LINEAR) and not is_stock(cov_type):
            check_choice("cov_type", cov_type, (*LINEAR, *STOCK_COV_TYPES))
        analysis = LinearAnalysis(self)
        if cov_type in LINEAR:
            use_t = options.pop("use_t", None) if use_t is None else use_t
            return jackknifed(
                self._stock_results(analysis.solution), analysis, cov_type, options, use_t
            )
        if not analysis.solution.estimable.complete:
            warn(aliased_caution(analysis.labels, analysis.solution.estimable))
        check_stock_options(cov_type, keywords)
        for_stock = analysis.stock_options(cov_type, options)
        stock = self._stock_results(
            analysis.solution, cov_type=cov_type, cov_kwds=for_stock, use_t=use_t
        )
        return with_stock_covariance(stock, analysis, options.get("groups"))

    def design_report(self, variances: ColumnLike | None = None) -> DesignReport:
        """The exact expectation of each variance estimator on this design. It needs no response.

        `variances` gives each row's error variance, as a number, a column name, a Series or an
        array. The default is what the model assumes: 1 for OLS, and 1 / weight for WLS.

        Examples
        --------
        >>> report = jackreg.ols("~ x", jackreg.datasets.miller()).design_report()
        >>> print(report.ratios.loc["x", "jk-weighted"].round(2))
        0.82
        """
        return DesignReport(self, variances)


class OLS(_Linear, linear_model.OLS):
    """Ordinary least squares, whose `fit` gives jackknife results.

    The arguments are those of statsmodels' OLS. No constant is added. `endog` may be None for a
    `design_report`.

    Examples
    --------
    >>> data = jackreg.datasets.miller()
    >>> print(jackreg.OLS(data["y"], data[["x"]].assign(const=1)).fit().bse["x"].round(4))
    0.1614
    """

    def __init__(
        self,
        endog: ArrayLike | None,
        exog: ArrayLike | None = None,
        missing: str = "none",
        hasconst: bool | None = None,
        **kwargs: Any,
    ) -> None:
        if "weights" in kwargs:
            raise JackknifeError(NO_WEIGHTS)
        self._refuse_unknown(kwargs)
        self._has_response = endog is not None
        super().__init__(*_arrays(endog, exog), missing=missing, hasconst=False, **kwargs)
        self._find_constant(hasconst)


class WLS(_Linear, linear_model.WLS):
    """Weighted least squares, whose `fit` gives jackknife results.

    The arguments are those of statsmodels' WLS, except that a Series of `weights` is matched by
    its index. Rows of weight zero are no units.
    """

    def __init__(
        self,
        endog: ArrayLike | None,
        exog: ArrayLike,
        weights: ColumnLike = 1.0,
        missing: str = "none",
        hasconst: bool | None = None,
        **kwargs: Any,
    ) -> None:
        self._refuse_unknown(kwargs)
        self._has_response = endog is not None
        y, x = _arrays(endog, exog)
        if kwargs.get("missing_idx") is None:
            weights = _row_weights(weights, y, x, missing)
        super().__init__(y, x, weights=weights, missing=missing, hasconst=False, **kwargs)
        self._find_constant(hasconst)


def read_formula(formula: str, data: Any, names: dict[str, Any], caller: str) -> OLS:
    """The checked rows of a formula, for an estimator other than least squares."""
    refuse_dask(data, caller)
    model = OLS.from_formula(formula, data, eval_env=names)
    if not model._has_response:
        raise JackknifeError(f"{caller} needs a response. Write the formula as 'y ~ x'.")
    model_data.check_finite_model(model)
    return model
