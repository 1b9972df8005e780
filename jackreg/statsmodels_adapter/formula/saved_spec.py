"""The description of a design that statsmodels built, as plain data that pickle."""

from collections import OrderedDict
from typing import Any

import patsy
import patsy.builtins

from jackreg.inputs.formula.namespace import caller_names, load_names, save_names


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
