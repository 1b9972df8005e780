"""A fit of linearmodels or pyfixest is refused with the jackreg call that makes the same fit.

Neither package is imported. What a version of theirs does not hold is left as a placeholder.
"""

import json
import re
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jackreg.engine.reproduced import ANY_FIT
from jackreg.errors import JackknifeError
from jackreg.inputs.labels import CONSTANT_NAMES

_EXAMPLE = (
    'jackreg.ols("y ~ x", data, absorb=["firm", "year"]).fit(cov_type="jk-adjusted", '
    'groups="state")'
)
#: pyfixest's own operators, which jackreg's formulas do not have.
_FIXEST_OPERATOR = re.compile(r"(?<![\w.])i\(")


@dataclass
class _Call:
    """A fit in jackreg's terms. Names in angle brackets are for the user to fill in."""

    response: str
    terms: list[str]
    absorb: list[str] = field(default_factory=list)
    endogenous: list[str] = field(default_factory=list)
    instruments: list[str] = field(default_factory=list)
    weights: str | None = None
    groups: list[str] = field(default_factory=list)
    data: str = "data"
    note: str = ""

    def __str__(self) -> str:
        formula = f"{self.response} ~ {' + '.join([*self.endogenous, *self.terms]) or '1'}"
        given: dict[str, Any] = {
            "endogenous": " + ".join(self.endogenous),
            "instruments": " + ".join(self.instruments),
            "weights": self.weights,
            "absorb": self.absorb,
        }
        options = {"cov_type": "jk-balanced" if len(self.groups) > 1 else "jk-adjusted"}
        groups: Any = self.groups[0] if len(self.groups) == 1 else self.groups
        function = "iv" if self.endogenous else "wls" if self.weights else "ols"
        arguments = ", ".join([_quoted(formula), self.data, *_keywords(given)])
        fit = ", ".join(_keywords(options | {"groups": groups}))
        return f"jackreg.{function}({arguments}).fit({fit})"


def _quoted(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _keywords(options: dict[str, Any]) -> list[str]:
    return [f"{name}={_quoted(value)}" for name, value in options.items() if value]


def _split(text: str) -> list[str]:
    """The terms of a sum, of which some may hold a plus within brackets."""
    terms, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "+" and not depth:
            terms.append("")
        else:
            terms[-1] += character
    return [term.strip() for term in terms if term.strip()]


def _from_pyfixest(fit: Any) -> _Call | None:
    if fit._method != "feols" or (fit._weights_name and fit._weights_type != "aweights"):
        return None
    first, *rest = fit._fml.split("|")
    response, terms = first.split("~")
    call = _Call(response.strip(), _split(terms), weights=fit._weights_name)
    for part in rest:
        if "~" in part:
            call.endogenous, call.instruments = map(_split, part.split("~"))
        else:
            call.absorb = [name.replace("^", ":") for name in _split(part) if name != "0"]
    call.terms = [term for term in call.terms if term not in call.endogenous]
    call.terms += ["0"] if fit._drop_intercept and not call.absorb else []
    call.groups = list(fit._clustervar) if fit._is_clustered else []
    if _FIXEST_OPERATOR.search(terms):
        call.note = " Write each i(...) with C(...), as in a statsmodels formula."
    return call


def _columns(table: Any) -> list[str]:
    """Column names as terms. Those that a formula made are terms already."""
    names = getattr(table, "vars", None) or getattr(table, "cols", [])
    return [name if str(name).isidentifier() else f"Q({str(name)!r})" for name in names]


def _from_linearmodels(fit: Any) -> _Call | None:
    model, kind = fit.model, type(fit.model).__name__
    if kind not in ("PanelOLS", "PooledOLS", "IV2SLS", "_OLS", "AbsorbingLS"):
        return None
    if getattr(model, "formula", None):
        call = _from_their_formula(model.formula)
    else:
        terms = [name for name in _columns(model.exog) if name not in CONSTANT_NAMES]
        call = _Call(_columns(model.dependent)[0], terms if model.has_constant else [*terms, "0"])
        if kind == "IV2SLS":
            call.endogenous, call.instruments = _columns(model.endog), _columns(model.instruments)
    if kind in ("PanelOLS", "PooledOLS"):
        _add_panel(call, fit)
    elif kind == "AbsorbingLS":
        if model._interaction_list or model._absorb_inter.cont.shape[1]:
            return None
        call.absorb = [str(name) for name in model._absorb_inter.cat.columns]
    if call.absorb:
        call.terms = [term for term in call.terms if term != "0"]
    weights = getattr(model.weights, "dataframe", None)
    if (model.weights.pandas if weights is None else weights).nunique().max() > 1:
        call.weights = "<column of weights>"
    if (clusters := getattr(fit, "cov_config", {}).get("clusters")) is not None:
        call.groups = ["<column of clusters>"] * pd.DataFrame(clusters).shape[1]
    return call


def _from_their_formula(formula: str) -> _Call:
    """Their formulas have no constant unless it is written, and bracket the first stage."""
    response, right = formula.split("~", 1)
    call = _Call(response.strip(), [])
    terms = _split(right)
    for term in terms:
        if term.startswith("[") and "~" in term:
            call.endogenous, call.instruments = map(_split, term[1:-1].split("~"))
        elif term not in ("0", "1", "EntityEffects", "FixedEffects", "TimeEffects"):
            call.terms.append(term)
    call.terms += [] if "1" in terms else ["0"]
    return call


def _add_panel(call: _Call, fit: Any) -> None:
    model = fit.model
    names = model.dependent.index.names
    entity, time = str(names[0] or "level_0"), str(names[1] or "level_1")
    call.data, call.groups = "data.reset_index()", [entity]
    call.absorb += [entity] if getattr(model, "entity_effects", False) else []
    call.absorb += [time] if getattr(model, "time_effects", False) else []
    call.absorb += ["<column of other effects>"] if getattr(model, "other_effects", False) else []
    call.note = (
        " Change groups= if you cluster by something other than the entity. To cluster by time "
        f"as well, use .fit(groups={[entity, time]!r})."
    )


def check_other_packages(fit: Any) -> None:
    package = type(fit).__module__.partition(".")[0]
    read = {"pyfixest": _from_pyfixest, "linearmodels": _from_linearmodels}.get(package)
    if read is None:
        return
    try:
        call = read(fit)
    except (AttributeError, ValueError, IndexError):  # Not a single fit, or another version's.
        call = None
    name = type(fit.model if package == "linearmodels" and hasattr(fit, "model") else fit).__name__
    start = f"jackknife takes fits of statsmodels, and this is {package}'s {name}."
    if call is not None:
        raise JackknifeError(
            f"{start} jackreg makes the same fit itself:\n\n    {call}\n\n{call.note}".rstrip()
        )
    raise JackknifeError(
        f"{start} jackreg fits least squares with fixed effects itself, as in\n\n    {_EXAMPLE}\n\n"
        "and has jackreg.wls for weights and jackreg.iv for instruments. For another estimator, "
        f"fit statsmodels' version of it, such as a GLM with dummies, or {ANY_FIT}."
    )
