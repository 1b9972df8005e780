"""A formula model's data, which pickles without patsy's objects and loads anywhere."""

import importlib
import pickle
import sys
from functools import cached_property
from types import ModuleType
from typing import Any

from statsmodels.base.data import PandasData

from jackreg.inputs.formula import Formula


def survives_pickling(value: Any) -> bool:
    """Whether a pickle of the value can be opened in another program."""
    if getattr(value, "__module__", None) == "__main__":
        return False
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError, NotImplementedError):
        return False
    return True


class FormulaData(PandasData):
    """statsmodels' PandasData, whose description of the formula is rebuilt on first use.

    Attributes
    ----------
    names, modules : the outside names that the formula uses; modules are kept by their paths
    given_index, given_rows : the index of the data before `subset`, and the rows in use there
    """

    def remember(self, formula: Formula) -> None:
        outside = {k: v for k, v in formula.namespace.items() if k not in self.frame.columns}
        self.formula = formula.text
        self.modules = {k: v.__name__ for k, v in outside.items() if isinstance(v, ModuleType)}
        self.names = {k: v for k, v in outside.items() if k not in self.modules}
        self._spec = formula.infos[1]

    @cached_property
    def _spec(self) -> Any:
        modules = {name: importlib.import_module(path) for name, path in self.modules.items()}
        script = vars(sys.modules["__main__"])
        unsaved = {name: script[name] for name in self.unsaved if name in script}
        formula = Formula(self.formula, unsaved | modules | self.names)
        formula.learn(self.frame)
        return formula.infos[1]

    unsaved: tuple[str, ...] = ()

    @property
    def model_spec(self) -> Any:
        return self._spec

    design_info = model_spec

    def __getstate__(self) -> dict[str, Any]:
        names = {name: value for name, value in self.names.items() if survives_pickling(value)}
        unsaved = (*self.unsaved, *sorted(self.names.keys() - names.keys()))
        state = {key: value for key, value in vars(self).items() if key != "_spec"}
        return state | {"names": names, "unsaved": unsaved}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
