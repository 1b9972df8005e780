"""A formula model's data, which pickles without patsy's objects and loads anywhere."""

from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.base.data import PandasData

from jackreg.inputs.formula import Formula
from jackreg.inputs.names import load_names, save_names
from jackreg.statsmodels_adapter.changed_data import data_changed
from jackreg.statsmodels_adapter.saved_spec import load_spec, save_spec
from jackreg.statsmodels_adapter.versions import SPEC

#: A transform that is learnt again gives the same columns to this share of their size.
_ROUNDING = 1e-9


class FormulaData(PandasData):
    """statsmodels' PandasData. After loading, the formula is read again on first use.

    A design that statsmodels built is described by `_stock_spec`, and one of ours by `_parsed`.
    """

    saved_names: dict[str, tuple[str, Any]]
    saved_spec: dict[str, Any] | None = None

    def remember(self, formula: Formula) -> None:
        self.formula, self._parsed = formula.text, formula

    @cached_property
    def _parsed(self) -> Formula:
        formula = Formula(self.formula, load_names(self.saved_names))
        formula.learn(self.frame)
        if any(factor.transforms for factor in formula.factors):
            self._check_relearnt(formula)
        return formula

    def _check_relearnt(self, formula: Formula) -> None:
        """center(x) and splines are learnt again from the frame, which may share its arrays."""
        if self.exog is None:
            return
        design, complete = formula.regressors(self.frame)
        rows = np.arange(len(self.frame)) if complete is None else complete
        now, size = design[~np.isin(rows, self.missing_row_idx)], np.abs(self.exog).max(axis=0)
        if now.shape != self.exog.shape or np.any(np.abs(now - self.exog) > _ROUNDING * size):
            raise data_changed("the formula's columns")

    @cached_property
    def _stock_spec(self) -> Any:
        return None if self.saved_spec is None else load_spec(self.saved_spec)

    @property
    def model_spec(self) -> Any:
        return self._parsed.infos[1] if self._stock_spec is None else self._stock_spec

    design_info = model_spec

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        if (parsed := state.pop("_parsed", None)) is not None:
            state["saved_names"] = save_names(parsed.namespace)
        if (spec := state.pop("_stock_spec", None)) is not None:
            state["saved_spec"] = save_spec(spec)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)

    def __deepcopy__(self, memo: dict[int, Any]) -> "FormulaData":
        """Shares the parsed formula, whose names a pickle might lose."""
        copy = memo[id(self)] = object.__new__(FormulaData)
        shared = ("_parsed", "_stock_spec", "source")
        copy.__dict__.update(
            {k: v if k in shared else deepcopy(v, memo) for k, v in vars(self).items()}
        )
        return copy


def adopt_formula_data(data: Any) -> None:
    """Make statsmodels' data load without evaluating the formula among the loader's variables."""
    written = isinstance(getattr(data, "formula", None), str)
    if type(data) is PandasData and written and vars(data).get(SPEC) is not None:
        data._stock_spec = vars(data).pop(SPEC)
        data.__class__ = FormulaData
