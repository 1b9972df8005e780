"""Reading a statsmodels model: its rows, their labels, and where they came from."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.base.model import Results
from statsmodels.regression import linear_model

from jackreg.core.arrays import Array, Ints
from jackreg.core.rows import Rows
from jackreg.errors import JackknifeError
from jackreg.inputs.alignment import Origin, Stage
from jackreg.inputs.columns import check_finite, check_weights
from jackreg.inputs.labels import Labels


def has_data(model: Any) -> bool:
    return model.exog is not None


def require_data(model: Any) -> None:
    if not has_data(model):
        raise JackknifeError(
            "This needs the data, which remove_data() has taken from the result. "
            "Use a result that still has them, or fit again."
        )


def labels(model: Any) -> Labels:
    return Labels(list(model.data.param_names), isinstance(model.data, PandasData))


def row_index(model: Any, counted: Ints | None = None) -> pd.Index:
    """The labels of the rows that count. Rows of arrays are known by their given positions."""
    index = model.data.row_labels
    if index is None:
        first = _stages(model)[0]
        index = pd.RangeIndex(first.length) if first.used is None else pd.Index(first.used)
    return index if counted is None else index[counted]


def linear_weights(model: Any) -> Array | None:
    """The weights that a linear model really uses."""
    if isinstance(model, linear_model.OLS):
        return None
    if isinstance(model, linear_model.WLS):
        return np.asarray(model.weights, dtype=float)
    if model.sigma is None:
        return None
    sigma = np.asarray(model.sigma, dtype=float)
    if sigma.ndim == 2 and np.count_nonzero(sigma) > len(sigma):
        raise JackknifeError(
            "GLS with a non-diagonal sigma is not supported: its rows cannot be deleted one by "
            "one. Fit OLS or WLS, and put the correlated rows in groups."
        )
    return np.broadcast_to(1 / (np.diag(sigma) if sigma.ndim == 2 else sigma), len(model.endog))


def counted_rows(model: Any, weights: Array | None) -> Ints | None:
    """The rows of positive weight, or None if that is all of them."""
    if weights is None or weights.all():
        return None
    return np.flatnonzero(weights)


def linear_rows(model: Any) -> tuple[Rows, Ints | None]:
    """The rows of positive weight, and which those are if not all."""
    require_data(model)
    x, y = np.asarray(model.exog, dtype=float), np.asarray(model.endog, dtype=float)
    if y.ndim != 1:
        raise JackknifeError(f"The response has shape {y.shape}. Fit one column at a time.")
    weights = linear_weights(model)
    if weights is None:
        return Rows(x, y), None
    check_weights(weights, model.data.row_labels)
    counted = counted_rows(model, weights)
    if counted is None:
        return Rows(x, y, np.sqrt(weights)), None
    return Rows(x[counted], y[counted], np.sqrt(weights[counted])), counted


def check_finite_model(model: Any) -> None:
    """Refuse missing and infinite values, by column and row."""
    if np.isfinite(model.exog).all() and np.isfinite(model.endog).all():
        return
    names = model.exog_names if isinstance(model.data, PandasData) else None
    columns = zip(
        names or [f"exog[:, {j}]" for j in range(model.exog.shape[1])], model.exog.T, strict=True
    )
    check_finite([(model.endog_names, model.endog), *columns], row_index(model))


def _stages(model: Any) -> list[Stage]:
    data, count = model.data, len(model.endog)
    stages = []
    if getattr(data, "given_index", None) is not None:
        stages.append(Stage(len(data.given_index), data.given_index, data.given_rows))
    if len(missing := getattr(data, "missing_row_idx", ())):
        used = np.delete(np.arange(count + len(missing)), missing)
        frame = getattr(data, "frame", None)
        index = frame.index if isinstance(frame, pd.DataFrame) else None
        if index is not None and not (
            len(index) == count + len(missing) and index[used].equals(data.row_labels)
        ):
            index = None
        stages.append(Stage(count + len(missing), index, used))
    return [*stages, Stage(count, data.row_labels, None)]


def origin(model: Any) -> Origin:
    require_data(model)
    framed = getattr(model.data, "frame", None) is not None
    return Origin(_stages(model), partial(_frame_in_use, model) if framed else None)


def check_series_source(model: Any, values: Any) -> None:
    """A column of the model's own frame is only as good as that frame's present order."""
    frame = getattr(model.data, "frame", None)
    own = isinstance(values, pd.Series) and values.name in getattr(frame, "columns", ())
    if own and frame is not None and values.equals(frame[values.name]):
        _frame_in_use(model)


def _frame_in_use(model: Any) -> pd.DataFrame:
    """The frame's rows that the model uses. The user may have sorted it since the fit."""
    frame, wanted = pd.DataFrame(model.data.frame), model.data.row_labels
    dropped = getattr(model.data, "missing_row_idx", ())
    where = np.array([-1])
    if len(frame) == len(wanted) + len(dropped):
        where = np.delete(np.arange(len(frame)), np.asarray(dropped, dtype=int))
    if not hasattr(model.data, "given_index"):  # jackreg's own models hold a copy of the frame.
        if frame.index.is_unique and not (where[0] >= 0 and frame.index[where].equals(wanted)):
            where = frame.index.get_indexer(wanted)
        if where.min() < 0 or not _same_rows(model, frame, where):
            raise JackknifeError(
                "The data frame has changed since the model was fitted, so its rows cannot be "
                "matched to the model's. Fit again, or give an array in the order of the fit."
            )
    in_place = len(where) == len(frame) and np.array_equal(where, np.arange(len(frame)))
    return (frame if in_place else frame.iloc[where]).set_axis(wanted)


def _same_rows(model: Any, frame: pd.DataFrame, where: Ints) -> bool:
    """Compare the response, and if that cannot tell rows apart the design, with the frame's."""
    response = model.data.ynames
    if isinstance(response, str) and response in frame.columns:
        now = frame[response].to_numpy(float, na_value=np.nan)[where]
        if not np.array_equal(now, np.ravel(model.data.orig_endog)):
            return False
        if len(pd.unique(now)) > 0.9 * len(now):
            return True
    try:
        design = design_for(model, frame.reset_index(drop=True))[0]
    except Exception:  # The formula takes labelled values from outside the frame.
        return True
    return len(design) != len(frame) or np.allclose(design[where], model.exog, 1e-6, 1e-12)


def design_for(model: Any, exog: Any) -> tuple[Array, pd.Index | None]:
    """The design rows of new data, as `predict` reads them, and their labels."""
    if exog is None:
        return np.asarray(model.exog, dtype=float), row_index(model)
    width = model.exog.shape[1]
    design, index = Results(model, np.zeros(width))._transform_predict_exog(exog)
    if design.shape[1] != width:
        raise JackknifeError(
            f"exog has {design.shape[1]} columns, and the model has {width}. "
            "Give the same columns as in the fit, with any constant."
        )
    return np.asarray(design, dtype=float), index
