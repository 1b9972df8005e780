"""`ols` and `wls`: a formula on a pandas or Dask frame."""

from typing import Any

from jackreg.inputs.formula import caller_names
from jackreg.models.linear import OLS, WLS


def ols(formula: str, data: Any, subset: Any = None, drop_cols: Any = None, **kwargs: Any) -> OLS:
    """Ordinary least squares from a formula, like ``statsmodels.formula.api.ols``.

    `data` is a pandas or Dask DataFrame. Rows with missing values are dropped, unless
    ``missing="raise"``.

    Examples
    --------
    >>> res = jackreg.ols("y ~ x", jackreg.datasets.miller()).fit()
    >>> print(res.bse["x"].round(4))
    0.1614
    """
    names = caller_names(formula, kwargs.pop("eval_env", None), 1)
    return OLS.from_formula(formula, data, subset, drop_cols, eval_env=names, **kwargs)


def wls(
    formula: str, data: Any, subset: Any = None, drop_cols: Any = None, *, weights: Any = 1.0,
    **kwargs: Any,
) -> WLS:  # fmt: skip
    """Weighted least squares from a formula, like ``statsmodels.formula.api.wls``.

    `weights` is a column name, a Series (matched by its index) or an array. They are
    proportional to the inverse variances, and follow their rows.

    Examples
    --------
    >>> data = jackreg.datasets.enlarger().assign(w=lambda d: d["x"] ** -2)
    >>> print(jackreg.wls("y ~ x", data, weights="w").fit().params["x"].round(2))
    18.99
    """
    names = caller_names(formula, kwargs.pop("eval_env", None), 1)
    return WLS.from_formula(
        formula, data, subset, drop_cols, eval_env=names, weights=weights, **kwargs
    )
