"""from_formula: by jackreg's fast builder under patsy, and else by statsmodels' own."""

from typing import Any, Protocol

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from jackreg.compat import versions
from jackreg.compat.fitted_frame import UsersFrame, columns_in, float32_columns
from jackreg.compat.formula_data import FormulaData, adopt_formula_data
from jackreg.compat.stock_formula import check_stock_formula
from jackreg.core.arrays import Array, Ints
from jackreg.errors import JackknifeError, listing
from jackreg.inputs.alignment import Origin, argument_name
from jackreg.inputs.columns import (
    as_frame,
    check_not_numbers_as_text,
    check_weights,
    plain,
    split_matrices,
    times_are_not_numbers,
)
from jackreg.inputs.formula.design_matrices import Formula
from jackreg.inputs.formula.terms import check_level_count, check_reference_levels
from jackreg.inputs.spelling import explaining_names
from jackreg.models.absorbed.model import SlopesData, not_offered, read_factors


class FurtherColumns(Protocol):
    """Columns beside the formula's whose missing values also drop rows, as instruments do."""

    @property
    def text(self) -> str: ...

    def read(self, frame: pd.DataFrame, absorbs: bool, /) -> Any:
        """Mark the rows that lack a value."""

    def attach(self, model: Any, used: Ints | None) -> None: ...


def _weights(weights: Any, given: pd.DataFrame, chosen: Ints | None, missing: str) -> Array:
    """A weight for each chosen row. A missing one drops its row, as in statsmodels."""
    origin = Origin.of_frame(given, chosen)
    values = origin.numbers(weights, "weights")
    check_weights(values, origin.labels, argument_name("weights", weights), missing)
    return values


def _as_it_is(value: Any) -> Any:
    """A saved model reads its knots, bins and levels again, so later writes must not reach them."""
    is_vector = isinstance(value, np.ndarray) and value.ndim == 1
    return value.copy() if is_vector or isinstance(value, list) else value


def _nothing_left(model: Any, frame: pd.DataFrame, text: str) -> JackknifeError:
    named = frame[columns_in(text, frame)].isna()
    finding = "Check for a column that is wholly missing."
    if (empty := named.columns[named.all()]).size:
        finding = f"Every value is missing in {listing(empty, 'column')}. Check how that was read."
    elif not len(model.exog) and (partly := named.columns[named.any()]).size:
        finding = f"Each row has a missing value in {listing(partly, 'column')}. Leave one out."
    return JackknifeError(
        f"The formula leaves {len(model.exog)} of {len(frame):,} rows, and "
        f"{model.exog.shape[1]} columns. {finding}"
    )


def model_from_formula(
    cls: Any,
    formula: Any,
    data: Any,
    names: dict[str, Any],
    subset: Any,
    drop_cols: Any,
    excluded: FurtherColumns | None = None,
    /,
    **kwargs: Any,
) -> Any:
    data, matrices = split_matrices(data)
    given, missing = as_frame(data), kwargs.pop("missing", "drop")
    if not len(given):
        raise JackknifeError("The data have no rows. Check how they were read and filtered.")
    names = {name: _as_it_is(value) for name, value in names.items() if name not in given.columns}
    chosen = None
    if subset is not None:
        subset = subset(given) if callable(subset) else subset
        subset = np.asarray(subset) if hasattr(type(subset), "to_pandas") else subset
        chosen = pd.Series(np.arange(len(given)), given.index).loc[subset].to_numpy()
    frame = given if chosen is None else given.iloc[chosen]
    if not len(frame):
        raise JackknifeError(f"subset leaves no rows of the {len(given):,}. Check its condition.")
    for name, matrix in matrices.items():
        matrix = matrix if isinstance(matrix, pd.DataFrame) else np.asarray(matrix)
        names[name] = matrix if chosen is None else matrix.take(chosen, axis=0)
    weights = kwargs.get("weights")
    if "weights" in kwargs:
        kwargs["weights"] = _weights(weights, given, chosen, missing)
    named = [each for each in (kwargs.get("absorb"), weights) if isinstance(each, str | list)]
    one_sided = isinstance(formula, str) and not formula.rpartition("~")[0].strip()
    if (absorb := kwargs.pop("absorb", None)) is not None:
        if drop_cols is not None:
            raise not_offered("drop_cols")
        kwargs["absorb"] = read_factors(absorb, Origin.of_frame(given, chosen))
    absent = False if excluded is None else excluded.read(frame, absorb is not None)
    only_ours = one_sided or absorb is not None or excluded is not None
    with explaining_names(formula, frame.columns):
        if only_ours or (isinstance(formula, str) and versions.uses_patsy() and drop_cols is None):
            model = _by_jackreg(cls, Formula(formula, names), frame, missing, absent, kwargs)
        else:
            model = _by_statsmodels(
                cls, formula, frame, names, drop_cols, kwargs | {"missing": missing}
            )
    if not model.exog.size:
        raise _nothing_left(model, frame, f"{formula} {named} {excluded and excluded.text}")
    if absorb is not None:
        model.remember_names(absorb)
    dropped = getattr(model.data, "missing_row_idx", [])
    if excluded is not None:
        used = np.delete(np.arange(len(frame)), dropped) if len(dropped) else None
        excluded.attach(model, used)
    if len(dropped):
        chosen = np.delete(np.arange(len(given)) if chosen is None else chosen, dropped)
    model.data.given_index, model.data.given_rows = given.index, chosen
    if isinstance(data, pd.DataFrame):
        model.data.source = UsersFrame(data)
    return model


def _by_jackreg(
    cls: Any,
    formula: Formula,
    frame: pd.DataFrame,
    missing: str,
    absent: Any,
    kwargs: dict[str, Any],
) -> Any:
    """`absent` marks the rows that lack something other than the formula's terms, or is False."""
    values = formula.learn(frame)
    formula.check(len(frame))
    formula.check_bars(frame)
    if "weights" in kwargs:
        absent = absent | np.isnan(kwargs["weights"])
    if "absorb" in kwargs:
        absent = absent | kwargs["absorb"].absent(missing, frame.index)
    y, x, used = formula.design(values, frame.index, missing, absent)
    index = frame.index if used is None else frame.index[used]
    if used is not None and "weights" in kwargs:
        kwargs["weights"] = kwargs["weights"][used]
    response, design = formula.infos
    if len(x):
        check_reference_levels(design, x)
    endog = (
        None if y is None else pd.DataFrame(y[:, None], index, response.column_names, copy=False)
    )
    columns = design.column_names
    if "absorb" in kwargs:
        kwargs["absorb"] = kwargs["absorb"].take(used)
        if "Intercept" in design.term_names:  # It comes first.
            x, columns = x[:, 1:], columns[1:]
        if not columns:
            raise JackknifeError("With absorb=, the formula needs at least one regressor.")
    model = cls(endog, pd.DataFrame(x, index, columns, copy=False), **kwargs)
    model.formula, model.data.frame = formula.text, _safe_to_relearn(formula, frame)
    model.data.missing_row_idx = (
        [] if used is None else np.delete(np.arange(len(frame)), used).tolist()
    )
    model.data.__class__ = SlopesData if "absorb" in kwargs else FormulaData
    model.data.remember(formula)
    return model


def _safe_to_relearn(formula: Formula, frame: pd.DataFrame) -> pd.DataFrame:
    """A saved model learns center(x) and splines again, so their columns must not change."""
    codes = " ".join(factor.code for factor in formula.factors if factor.transforms)
    if not codes or not frame.columns.is_unique:
        return frame
    frame = frame.copy(deep=False)
    for name in [name for name in frame.columns if str(name) in codes]:
        frame[name] = frame[name].copy()
    return frame


def _by_statsmodels(
    cls: Any,
    formula: Any,
    frame: pd.DataFrame,
    names: dict[str, Any],
    drop_cols: Any,
    kwargs: dict[str, Any],
) -> Any:
    text = str(formula)
    bare = {term.strip() for term in text.translate(str.maketrans("~-*:/", "+++++")).split("+")}
    frame, single = frame.copy(deep=False), float32_columns(frame)
    for name in [name for name in frame.columns if str(name) in text]:
        frame[name] = column = plain(frame[name])
        if name in bare and column.dtype.kind in "OU" and column.dtype != "category":
            check_not_numbers_as_text(name, column.dropna().unique())
        if name in bare and column.dtype.kind == "m":
            raise JackknifeError(times_are_not_numbers(f"The term {name}", column.dtype))
        if f"C({name})" in bare:
            check_level_count({f"C({name})": column.nunique()}, len(frame))
        if name in bare and column.dtype.kind in "OUM":
            check_level_count({name: column.nunique()}, len(frame))
    build = vars(Model)["from_formula"].__func__
    index = frame.index
    if not index.is_unique:  # formulaic drops missing rows by their labels.
        frame = frame.reset_index(drop=True)
    model = build(cls, formula, frame, None, drop_cols, eval_env=versions.eval_env(names), **kwargs)
    if not index.is_unique:
        model.data.orig_endog.index = model.data.orig_exog.index = index[model.data.orig_exog.index]
    check_stock_formula(model)
    adopt_formula_data(model.data)
    if single:  # Its frame has them in float64.
        model.data.float32_columns = single
    return model
