"""A formula model's data, which pickles without patsy's objects and loads anywhere."""

from copy import deepcopy
from functools import cached_property
from typing import Any

from statsmodels.base.data import PandasData

from jackreg.inputs.formula.design_matrices import Formula
from jackreg.inputs.formula.namespace import load_names, save_names
from jackreg.loader import saved_as
from jackreg.statsmodels_adapter.formula.saved_spec import load_spec, save_spec
from jackreg.statsmodels_adapter.versions import SPEC


@saved_as("FormulaData")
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
        return formula

    @cached_property
    def _stock_spec(self) -> Any:
        return None if self.saved_spec is None else load_spec(self.saved_spec)

    @property
    def model_spec(self) -> Any:
        return self._parsed.infos.design if self._stock_spec is None else self._stock_spec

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
