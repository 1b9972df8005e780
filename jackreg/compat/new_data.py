"""New data for a prediction: each row keeps its own answer, and columns go by their names."""

from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.data import PandasData
from statsmodels.base.model import Results

from jackreg.compat.versions import SPEC
from jackreg.core.arrays import Array, Mask
from jackreg.errors import JackknifeError, listing
from jackreg.inputs.columns import to_pandas
from jackreg.inputs.spelling import explaining_names


class _NotingGaps(patsy.NAAction):
    """Drops incomplete rows, and notes by position which ones stay."""

    complete: Any = slice(None)

    def handle_NA(self, values: Any, is_NAs: Any, origins: Any) -> Any:
        if len(is_NAs):
            self.complete = ~np.any(is_NAs, axis=0)
        return super().handle_NA(values, is_NAs, origins)


def formula_design(model: Any, frame: pd.DataFrame) -> tuple[Array, Mask]:
    """A design row for each row of the frame, NaN where it is incomplete, and the complete rows."""
    spec = getattr(model.data, SPEC)
    if isinstance(spec, patsy.DesignInfo):
        gaps = _NotingGaps()
        (rows,) = patsy.build_design_matrices([spec], frame, NA_action=gaps)
        where = gaps.complete
    else:  # formulaic drops rows by their labels.
        results = Results(model, np.zeros(len(model.data.xnames)))
        rows, where = _as_statsmodels(results, frame.reset_index(drop=True), True)
        kept = ~np.isnan(np.asarray(rows, dtype=float)).all(axis=1)
        rows, where = rows[kept], np.asarray(where)[kept]
    design, complete = np.full((len(frame), rows.shape[1]), np.nan), np.zeros(len(frame), bool)
    complete[where] = True
    design[complete] = rows
    return design, complete


def _in_fitted_order(model: Any, exog: Any) -> Any:
    """Labelled design columns, or one labelled row, in the order of the fit."""
    if not (isinstance(model.data, PandasData) and isinstance(exog, pd.DataFrame | pd.Series)):
        return exog
    original = model.data.orig_exog
    fitted = pd.Index(original.columns if isinstance(original, pd.DataFrame) else model.data.xnames)
    is_row = isinstance(exog, pd.Series)
    given = exog.index if is_row else exog.columns
    if isinstance(original, np.ndarray) or given.equals(fitted) or (is_row and len(fitted) == 1):
        return exog
    if fitted.is_unique and given.is_unique and fitted.isin(given).all():
        return exog.loc[fitted] if is_row else exog.loc[:, fitted]
    moved = [new for new, old in zip(given, fitted, strict=False) if new != old and new in fitted]
    if moved and len(given) == len(fitted):
        raise JackknifeError(
            f"exog has {listing(given, 'column')}, and the fit had {listing(fitted)}, with "
            f"{listing(moved)} in another place. Give the names of the fit, or exog.to_numpy() "
            "to match by position."
        )
    return exog


def _as_statsmodels(results: Any, exog: Any, transform: bool) -> tuple[Any, Any]:
    design, index = Results._transform_predict_exog(results, exog, transform)
    return design, index


def _by_formula(model: Any, transform: bool) -> bool:
    return transform and hasattr(model, "formula")


def _repeats_labels(exog: Any) -> bool:
    return isinstance(exog, pd.DataFrame) and not exog.index.is_unique


def read_new_data(results: Any, exog: Any, transform: bool = True) -> tuple[Any, Any]:
    """The design of `exog` and its labels, as `predict` needs them."""
    model, exog = results.model, to_pandas(exog)
    if not _by_formula(model, transform):
        return _as_statsmodels(results, _in_fitted_order(model, exog), False)
    if isinstance(exog, pd.Series) and not exog.index.is_unique:
        exog = exog.to_frame()
    if isinstance(exog, dict) and exog and all(np.ndim(v) == 1 for v in exog.values()):
        exog = pd.DataFrame(exog)
    if not isinstance(exog, pd.DataFrame):
        return _as_statsmodels(results, exog, True)
    with explaining_names(model.formula, exog.columns):
        if _repeats_labels(exog):
            return formula_design(model, exog)[0], exog.index
        return _as_statsmodels(results, exog, True)


def for_get_prediction(model: Any, exog: Any, transform: bool) -> tuple[Any, bool]:
    """`exog` and `transform` for statsmodels' get_prediction, which leaves out incomplete rows."""
    exog = to_pandas(exog)
    if not _by_formula(model, transform):
        return _in_fitted_order(model, exog), transform
    if not _repeats_labels(exog):
        return exog, transform
    design, complete = formula_design(model, exog)
    return pd.DataFrame(design[complete], exog.index[complete]), False
