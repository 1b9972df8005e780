"""A formula model's data, which pickles without patsy's objects and loads anywhere."""

from copy import deepcopy
from functools import cached_property
from typing import Any

from statsmodels.base.data import PandasData

from jackreg.inputs.formula import Formula
from jackreg.inputs.names import load_names, save_names


class FormulaData(PandasData):
    """statsmodels' PandasData. After loading, the formula is read again on first use."""

    saved_names: dict[str, tuple[str, Any]]

    def remember(self, formula: Formula) -> None:
        self.formula, self._parsed = formula.text, formula

    @cached_property
    def _parsed(self) -> Formula:
        formula = Formula(self.formula, load_names(self.saved_names))
        formula.learn(self.frame)
        return formula

    @property
    def model_spec(self) -> Any:
        return self._parsed.infos[1]

    design_info = model_spec

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        if (parsed := state.pop("_parsed", None)) is not None:
            state["saved_names"] = save_names(parsed.namespace)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)

    def __deepcopy__(self, memo: dict[int, Any]) -> "FormulaData":
        """Shares the parsed formula, whose names a pickle might lose."""
        copy = memo[id(self)] = object.__new__(FormulaData)
        copy.__dict__.update(
            {k: v if k == "_parsed" else deepcopy(v, memo) for k, v in vars(self).items()}
        )
        return copy
