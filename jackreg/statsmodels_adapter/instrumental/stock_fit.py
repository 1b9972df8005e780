"""Reading a fit of statsmodels' IV2SLS, which does not say which regressors are endogenous."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.sandbox.regression import gmm

from jackreg.core.arrays import Array
from jackreg.core.linear.least_squares import solve
from jackreg.core.rows import Rows
from jackreg.errors import JackknifeError, listing
from jackreg.inputs.columns import check_finite
from jackreg.statsmodels_adapter.data import model_data


def is_stock_iv(results: Any) -> bool:
    inner = getattr(results, "_results", results)
    return type(inner) is gmm.IVRegressionResults and type(inner.model) is gmm.IV2SLS


class StockArrays(NamedTuple):
    """Copies of the data of an IV2SLS, labelled if they were.

    Attributes
    ----------
    endogenous : the positions of the regressors that the instruments do not reproduce
    excluded : the instruments that are not regressors
    excluded_terms : their names. They count as one term, since some may only recode regressors.
    """

    endog: Any
    exog: Any
    endogenous: list[int]
    excluded: Array
    excluded_terms: dict[str, list[str]]

    @classmethod
    def of(cls, model: Any) -> "StockArrays":
        model_data.require_data(model)
        y, x, z = (np.array(each, float) for each in (model.endog, model.exog, model.instrument))
        if y.ndim != 1:
            raise JackknifeError(f"The response has shape {y.shape}. Fit one column at a time.")
        given = model.instrument_names
        names = [f"instrument[:, {j}]" for j in range(z.shape[1])] if given is None else given
        names = [str(name) for name in np.atleast_1d(names)]
        model_data.check_finite_model(model)
        check_finite(list(zip(names, z.T, strict=True)), model_data.row_index(model))

        equal = np.array([(z == column[:, None]).all(axis=0) for column in x.T])
        others = np.flatnonzero(~equal.any(axis=1)).tolist()
        endogenous = [j for j in others if not solve(Rows(z, x[:, j])).is_exact]
        excluded = np.flatnonzero(~equal.any(axis=0))
        endog, exog = y, x
        if isinstance(model.data, PandasData):
            endog = pd.Series(y, model.data.row_labels, name=model.endog_names)
            exog = pd.DataFrame(x, model.data.row_labels, list(model.exog_names))
        names = [names[j] for j in excluded]
        return cls(endog, exog, endogenous, z[:, excluded], {listing(names): names})
