"""A copy of a fit that shares only its arrays with the user's, and that can be saved."""

from typing import Any

import numpy as np
import patsy

from jackreg.loader import saved_as
from jackreg.statsmodels_adapter.general import coefficients
from jackreg.statsmodels_adapter.versions import SPEC

#: What statsmodels was told, and did not compute. Any other cached value may use the covariance.
_SET_BY_HAND = ("llnull", "scale")


@saved_as("AbsoluteDistance")
class _AbsoluteDistance:
    """The default of Autoregressive, which statsmodels writes in a form that cannot be pickled."""

    __name__ = "absolute_distance"

    def __call__(self, first: Any, second: Any) -> Any:
        return np.abs(first - second).sum()


absolute_distance = _AbsoluteDistance()


def make_independent(stock: Any) -> None:
    """Finish a shallow copy of some results, whose model has been copied already."""
    model, state = stock.model, vars(stock.model)
    stock._cache = {k: v for k, v in stock._cache.items() if k in _SET_BY_HAND}
    coefficients.name_parameters(stock)
    if hasattr(model, "_n_groups") and hasattr(stock, "_group_stats"):
        stock.n_groups = model._n_groups
    if "reml" in vars(stock):
        model.reml, model.cov_pen, model._freepat = stock.reml, None, stock.freepat
    if hasattr(model.data, SPEC):
        state.pop(SPEC, None)  # A second reference, which would stop the model being pickled.
    for holder in (state, vars(model.data)):
        for name, value in holder.items():
            if isinstance(value, patsy.DesignMatrix):
                holder[name] = np.asarray(value)
    if "_endog_grp" in state:
        model._endog_grp = [np.asarray(each) for each in model._endog_grp]
    if "cov_struct" in state:
        structure = stock.cov_struct = model.cov_struct
        if getattr(getattr(structure, "dist_func", None), "__module__", "").startswith(
            "statsmodels"
        ):
            structure.dist_func = absolute_distance
