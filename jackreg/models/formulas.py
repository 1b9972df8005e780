"""`ols` and `wls`: a formula on a pandas or Dask frame."""

from collections.abc import Sequence
from typing import Any, overload

from numpy.typing import ArrayLike

from jackreg.aliases import ColumnLike, DaskFrame, FrameLike
from jackreg.errors import JackknifeError
from jackreg.inputs.columns import is_dask
from jackreg.inputs.formula.namespace import caller_names
from jackreg.models.dask_model import DaskModel
from jackreg.models.linear import NO_WEIGHTS, OLS, WLS


@overload
def ols(formula: str, data: DaskFrame, **kwargs: Any) -> DaskModel: ...
@overload
def ols(
    formula: str,
    data: object,
    subset: ArrayLike | None = None,
    drop_cols: Sequence[str] | None = None,
    **kwargs: Any,
) -> OLS: ...
def ols(
    formula: str,
    data: FrameLike | DaskFrame,
    subset: ArrayLike | None = None,
    drop_cols: Sequence[str] | None = None,
    **kwargs: Any,
) -> OLS | DaskModel:
    """Ordinary least squares from a formula, like ``statsmodels.formula.api.ols``.

    `data` is a pandas or Dask DataFrame. Rows with missing values are dropped, unless
    ``missing="raise"``.

    Examples
    --------
    >>> res = jackreg.ols("y ~ x", jackreg.datasets.miller()).fit()
    >>> print(res.bse["x"].round(4))
    0.1614
    """
    if "weights" in kwargs:
        raise JackknifeError(NO_WEIGHTS)
    names = caller_names(formula, kwargs.pop("eval_env", None), 1)
    if is_dask(data):
        return DaskModel(formula, data, names, subset=subset, drop_cols=drop_cols, **kwargs)
    return OLS.from_formula(formula, data, subset, drop_cols, eval_env=names, **kwargs)


@overload
def wls(
    formula: str, data: DaskFrame, *, weights: ColumnLike = 1.0, **kwargs: Any
) -> DaskModel: ...
@overload
def wls(
    formula: str,
    data: object,
    subset: ArrayLike | None = None,
    drop_cols: Sequence[str] | None = None,
    *,
    weights: ColumnLike = 1.0,
    **kwargs: Any,
) -> WLS: ...
def wls(
    formula: str,
    data: FrameLike | DaskFrame,
    subset: ArrayLike | None = None,
    drop_cols: Sequence[str] | None = None,
    *,
    weights: ColumnLike = 1.0,
    **kwargs: Any,
) -> WLS | DaskModel:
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
    kwargs |= {"subset": subset, "drop_cols": drop_cols, "weights": weights}
    if is_dask(data):
        return DaskModel(formula, data, names, **kwargs)
    return WLS.from_formula(formula, data, eval_env=names, **kwargs)
