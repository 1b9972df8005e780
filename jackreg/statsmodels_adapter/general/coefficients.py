"""The parameters of a fit as one vector: their names, their covariance, and their regressors."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import MultinomialResults

from jackreg.core.arrays import Array
from jackreg.statsmodels_adapter.general.likelihoods import RECIPES, by_regressor, design_of


def flat(values: Any) -> Array:
    """A multinomial model's coefficients go by category."""
    return np.asarray(values, dtype=float).ravel(order="F")


def name_parameters(stock: Any) -> None:
    """Give a copy of a model the labels that its results need and statsmodels may not have set."""
    data, size = stock.model.data, np.size(stock.params)
    if isinstance(stock, MultinomialResults):
        if not isinstance(data.cov_names, pd.MultiIndex):
            categories = list(stock.model._ynames_map.values())[1:]
            names = (stock.model.endog_names, None)
            data.cov_names = pd.MultiIndex.from_product([categories, data.xnames], names=names)
    elif len(data.param_names or ()) != size:
        data.param_names = [f"par{j}" for j in range(size)]


def names(model: Any) -> list[Any]:
    """A multinomial model's are like "y=2:x", as the headings of its summary are."""
    labels = model.data.cov_names
    if isinstance(labels, pd.MultiIndex) and hasattr(model, "J"):
        return [f"{model.endog_names}={category}:{name}" for category, name in labels]
    return list(model.data.param_names)


def usual_covariance(stock: Any) -> Array | None:
    """The covariance that statsmodels gives the model by default, if it could compute that."""
    if stock.normalized_cov_params is None:
        return None
    cov = np.asarray(stock.normalized_cov_params, dtype=float) * stock.scale
    if (order := by_regressor(stock.model)) is not None:
        cov = cov[np.ix_(np.argsort(order), np.argsort(order))]
    return cov if np.isfinite(cov).all() and (np.diag(cov) >= 0).all() else None


def regressors(model: Any) -> dict[int, Array]:
    """The column that each parameter multiplies, by its position, for those that have one."""
    if type(model) not in RECIPES:
        return dict(enumerate(design_of(model).T))
    blocks = RECIPES[type(model)].blocks(model)
    return {block.start + j: column for block in blocks for j, column in enumerate(block.x.T)}


def slopes(model: Any) -> list[int]:
    """The parameters that the null model of a likelihood-ratio test leaves out."""
    return [j for j, column in regressors(model).items() if np.ptp(column) > 0]
