"""Terms of a formula that would not mean what their author intends."""

import ast
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from jackreg.core.arrays import Array
from jackreg.errors import JackknifeError, listing, warn
from jackreg.inputs.spelling import warn_of_lookalikes

#: A dense design with this many dummies takes minutes to factorise, and 40 kB for each row.
LEVEL_LIMIT = 5000
#: Up to this many rows, a level for each suggests too few data and not an ID, and the fit says so.
_SMALL_SATURATED = 10
#: The same where C() asks for a factor, whose design is then still cheap to build.
_SMALL_SATURATED_ON_REQUEST = 100
#: A look at about this many rows nearly always finds one of the reference level.
_GLANCE = 200

#: How Stata, R and pandas write a missing value as text, apart from "NA" and "nan".
_MISSING_AS_TEXT = ("", ".", "<NA>", "NaT")
_INNERMOST = re.compile(r"(\w*)\([^()]*\)")
CARET = "'^' is Python's bitwise XOR, as in statsmodels. For a power, write I(t**2)."
BAR = (
    "'|' is Python's bitwise OR in a formula, and gives neither fixed nor random effects. For "
    "fixed effects, as in 'y ~ x | firm', give jackreg.ols absorb='firm'; to delete whole groups, "
    "give groups="
)


def column_of(code: str) -> str:
    """The name inside 'C(name)', and any other code as it is."""
    return code[2:-1] if code.startswith("C(") and code.endswith(")") else code


def check_level_count(counts: Mapping[str, int], rows: int | None = None) -> None:
    """Refuse a term whose factors, with these numbers of levels, would make a huge design.

    `rows` is given if every level is in use.
    """
    levels = math.prod(counts.values())
    requested = all(code.startswith("C(") for code in counts)
    small = _SMALL_SATURATED_ON_REQUEST if requested else _SMALL_SATURATED
    identifier = len(counts) == 1 and levels == rows and levels > small
    if identifier or levels >= LEVEL_LIMIT:
        advice, factor = "Leave it out of the formula,", ":".join(map(column_of, counts))
        if not identifier:
            advice = f"For fixed effects, give ols, wls or iv absorb={factor!r} instead. Otherwise"
        raise JackknifeError(
            f"The term {':'.join(counts)} is a factor with {levels:,} levels"
            f"{', one for each row, like an ID' if identifier else ''}. The limit is fewer than "
            f"{LEVEL_LIMIT:,} levels, and fewer levels than rows. {advice} "
            "merge levels and remove unused ones, or convert it to numbers if it is a quantity."
        )


def warn_of_text_read_as_missing(code: str, spellings: list[Any]) -> None:
    if spellings:
        warn(
            f"{code} holds the text {listing([repr(str(text)) for text in spellings])}, which "
            "patsy reads as a missing value, so those rows are dropped, as in statsmodels. If it "
            "is a level, convert the column with astype('category'); if not, replace it by None."
        )


def warn_of_levels(code: str, levels: list[Any]) -> None:
    """Warn of levels that look like missing values, or like two spellings of one."""
    texts = [level for level in levels if isinstance(level, str)]
    # Among codes such as "EU" and "US", "NA" is one more.
    are_codes = all(re.fullmatch("[A-Z]{2}", text) for text in texts)
    missing = [
        repr(str(text))
        for text in texts
        if text.strip() in _MISSING_AS_TEXT or (text == "NA" and not are_codes)
    ]
    if missing:
        warn(
            f"The factor {code} has the level {listing(missing)}, which is how Stata and R write a "
            "missing value. As in statsmodels it counts as a level, and may be the reference. If "
            f"it stands for missing, use column.replace({missing[0]}, None). If not, rename it."
        )
    warn_of_lookalikes(levels, f"The factor {code}")


def warn_of_powers(formula: str, caret_is_power: bool = False) -> None:
    """Warn of 't^2' and of a bare 't**2', neither of which squares t."""
    text = outside = re.sub(r"'[^']*'|\"[^\"]*\"|`[^`]*`", "", formula)
    while (shorter := _INNERMOST.sub(_without_contents, outside)) != outside:
        outside = shorter
    bare = re.findall(r"\w\s*(\*\*|\^)\s*\d", outside)
    if len(re.findall(r"\^\s*\d", text)) > caret_is_power * len(re.findall(r"\^\s*\d", outside)):
        warn(f"The formula {formula!r} does not give a power. {CARET}")
    elif bare:
        warn(
            f"In the formula {formula!r}, {bare[0]} crosses a term with itself, which leaves it as "
            "it was. For a power, write I(t**2)."
        )


def _without_contents(parentheses: re.Match[str]) -> str:
    """A call stays one term, and a sum of terms becomes no name."""
    return parentheses[1] or "#"


def has_bar(code: str) -> bool:
    """Whether a factor is an OR, as 'x | firm' is, outside any I() or other call."""
    return "|" in code and _is_or(ast.parse(code.strip(), mode="eval").body)


def _is_or(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr)


def _operands(node: Any) -> list[str]:
    return _operands(node.left) + _operands(node.right) if _is_or(node) else [ast.unparse(node)]


def warn_of_bar(factor: patsy.EvalFactor, state: dict[str, Any], data: Any) -> None:
    """Warn of 'x | firm', unless each side is boolean."""
    if not has_bar(factor.code):
        return
    for operand in _operands(ast.parse(state["eval_code"].strip(), mode="eval").body):
        values = patsy.EvalFactor.eval(factor, state | {"eval_code": operand}, data)
        if pd.api.types.infer_dtype(np.ravel(values)) != "boolean":
            warn(
                f"The term {factor.code} is fitted as one regressor: {BAR}. "
                f"If the OR is meant, write I({factor.code})."
            )
            return


def reference_levels(info: patsy.DesignInfo) -> Iterator[tuple[patsy.Term, Any]]:
    """The main effects that are coded against a reference level, and that level."""
    for term, coding in info.term_codings.items():
        if len(term.factors) == 1 and len(coding) == 1 and coding[0].contrast_matrices:
            (factor,) = term.factors
            matrix = coding[0].contrast_matrices[factor].matrix
            zero = np.flatnonzero(~matrix.any(axis=1))
            if len(zero) == 1 and matrix.shape[1] == len(matrix) - 1 > 0:
                yield term, info.factor_infos[factor].categories[zero[0]]


def warn_of_empty_reference(name: str, level: Any) -> None:
    warn(
        f"The first category or reference level of {name}, {str(level)!r}, is unused: no row of "
        "the fit has it, so the other levels have nothing to be compared with and are aliased. "
        "Drop the incomplete rows and call .cat.remove_unused_categories() on a categorical "
        "column, or choose another level with C(..., Treatment(level))."
    )


def check_reference_levels(info: patsy.DesignInfo, x: Array) -> None:
    """Warn of each reference level that no row of the design has."""
    for term, level in reference_levels(info):
        dummies = x[:, info.term_slices[term]]
        glance = dummies[:: max(len(x) // _GLANCE, 1)]
        if glance.any(axis=1).all() and dummies.any(axis=1).all():
            warn_of_empty_reference(term.name(), level)
