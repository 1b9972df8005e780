"""The outside names that a formula uses: finding them, and saving them."""

import importlib
import pickle
import re
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import patsy

from jackreg.progress import calling_frame


def caller_names(formula: Any, eval_env: Any, depth: int) -> dict[str, Any]:
    """The names that a formula mentions, as the frame `depth` above the caller has them.

    `eval_env` is as in statsmodels: further frames to go up, -1 for no names, or a namespace.
    """
    scope: Any = eval_env
    if isinstance(eval_env, patsy.EvalEnvironment):
        scope = eval_env.namespace
    elif eval_env == -1:
        scope = {}
    elif not isinstance(eval_env, Mapping):
        frame = sys._getframe(1)
        for _ in range(depth + max(eval_env or 1, 1) - 1):
            frame = calling_frame(frame)
        scope = {**frame.f_globals, **frame.f_locals}
    text = formula.describe() if isinstance(formula, patsy.ModelDesc) else str(formula)
    return {name: scope[name] for name in set(re.findall(r"[^\W\d]\w*", text)) if name in scope}


def survives_pickling(value: Any) -> bool:
    """Whether a pickle of the value can be opened in another program."""
    if getattr(value, "__module__", None) == "__main__":
        return False
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError, NotImplementedError):
        return False
    return True


def _save_name(value: Any) -> tuple[str, Any]:
    if isinstance(value, ModuleType):
        return "module", value.__name__
    if survives_pickling(value):
        return "value", value
    return "script", None


def save_names(names: Mapping[str, Any]) -> dict[str, tuple[str, Any]]:
    """Modules by their paths, and other values as they are if they can be pickled."""
    return {name: _save_name(value) for name, value in names.items()}


def load_names(saved: Mapping[str, tuple[str, Any]]) -> dict[str, Any]:
    """What could not be saved is looked up in the running script or notebook."""
    script = vars(sys.modules["__main__"])
    names = {name: script[name] for name in saved if name in script}
    for name, (kind, value) in saved.items():
        if kind != "script":
            names[name] = importlib.import_module(value) if kind == "module" else value
    return names
