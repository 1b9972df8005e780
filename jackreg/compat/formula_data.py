"""A formula model's data, which pickles without patsy's objects and loads anywhere."""

from collections import OrderedDict
from copy import deepcopy
from functools import cached_property
from typing import Any

import patsy
import patsy.builtins
from statsmodels.base.data import PandasData

from jackreg.compat.versions import SPEC
from jackreg.inputs.formula.design_matrices import Formula
from jackreg.inputs.formula.namespace import caller_names, load_names, save_names
from jackreg.loader import saved_as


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


# The description of a design that statsmodels built, as plain data that pickle.


def save_spec(spec: Any) -> dict[str, Any]:
    """What the formula learnt of the data. Only patsy's objects refuse to be pickled."""
    if not isinstance(spec, patsy.DesignInfo):
        return {"whole": spec}
    return {
        "columns": spec.column_names,
        "factors": [_save_factor(info) for info in spec.factor_infos.values()],
        "terms": [
            ([factor.code for factor in term.factors], [_save_subterm(each) for each in coding])
            for term, coding in spec.term_codings.items()
        ],
    }


def load_spec(saved: dict[str, Any]) -> Any:
    """The description again, without a look at the data, which may have changed."""
    if "whole" in saved:
        return saved["whole"]
    infos = [_load_factor(**factor) for factor in saved["factors"]]
    codings = OrderedDict(
        (patsy.Term(map(patsy.EvalFactor, codes)), [_load_subterm(**each) for each in coding])
        for codes, coding in saved["terms"]
    )
    return patsy.DesignInfo(saved["columns"], {info.factor: info for info in infos}, codings)


def _save_factor(info: patsy.FactorInfo) -> dict[str, Any]:
    names = caller_names(info.factor.code, info.state["eval_env"], 0)
    builtins = vars(patsy.builtins)
    return {
        "code": info.factor.code,
        "names": save_names({k: v for k, v in names.items() if v is not builtins.get(k)}),
        "transforms": {
            name: vars(transform) for name, transform in info.state["transforms"].items()
        },
        "kind": info.type,
        "width": info.num_columns,
        "categories": info.categories,
    }


def _load_factor(
    code: str,
    names: dict[str, tuple[str, Any]],
    transforms: dict[str, dict[str, Any]],
    kind: str,
    width: int | None,
    categories: tuple[Any, ...] | None,
) -> patsy.FactorInfo:
    factor = patsy.EvalFactor(code)
    state: dict[str, Any] = {}
    factor.memorize_passes_needed(state, patsy.EvalEnvironment([load_names(names)]))
    for name, transform in state["transforms"].items():
        vars(transform).update(transforms[name])
    return patsy.FactorInfo(factor, kind, state, width, categories)


def _save_subterm(subterm: patsy.SubtermInfo) -> dict[str, Any]:
    return {
        "codes": [factor.code for factor in subterm.factors],
        "contrasts": {
            factor.code: (contrast.matrix, contrast.column_suffixes)
            for factor, contrast in subterm.contrast_matrices.items()
        },
        "width": subterm.num_columns,
    }


def _load_subterm(codes: list[str], contrasts: dict[str, Any], width: int) -> patsy.SubtermInfo:
    matrices = {patsy.EvalFactor(k): patsy.ContrastMatrix(*v) for k, v in contrasts.items()}
    return patsy.SubtermInfo([patsy.EvalFactor(code) for code in codes], matrices, width)
