"""A model's instruments: how they are held, and how a formula or statsmodels' fit gives them."""

import ast
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.data import PandasData
from statsmodels.regression import linear_model
from statsmodels.sandbox.regression import gmm

from jackreg.compat import members, model_data
from jackreg.compat.lean_models import Lean
from jackreg.core.arrays import Array, Ints, Mask
from jackreg.core.linear.least_squares import solve
from jackreg.core.linear.precision import rounded_dependence, tolerances
from jackreg.core.rows import Rows
from jackreg.errors import JackknifeError, listing
from jackreg.inputs.columns import check_finite
from jackreg.inputs.formula.design_matrices import Formula
from jackreg.inputs.formula.namespace import caller_names
from jackreg.inputs.spelling import explaining_names

NO_LIKELIHOOD = "It has no likelihood. Test coefficients with t_test or f_test."
FOR_TWO_STAGE = "for two-stage least squares"


def not_offered(member: str, reason: str) -> JackknifeError:
    return members.not_offered(member, FOR_TWO_STAGE, reason)


@members.decided(
    members.Members(
        refused={
            "from_formula": "Use jackreg.iv.",
            "fit_regularized": "It would ignore the instruments.",
            "design_report": "Its variances depend on more than the design.",
            "get_distribution hessian hessian_factor information loglike score": NO_LIKELIHOOD,
        },
        where=FOR_TWO_STAGE,
    )
)
class Instrumented(Lean, linear_model.WLS):
    """What a WLS model becomes once `hold_instruments` has given it these attributes.

    Attributes
    ----------
    endogenous_columns : the positions of the endogenous regressors in `exog`
    excluded : rows x columns, the instruments that are not regressors
    excluded_terms : by the name of each of their terms, the names of its columns
    """

    endogenous_columns: list[int]
    excluded: Array
    excluded_terms: dict[str, list[str]]


def endogenous_names(model: Any) -> list[Any]:
    return [model.exog_names[j] for j in model.endogenous_columns]


def excluded_names(model: Any) -> list[str]:
    return [name for names in model.excluded_terms.values() for name in names]


def too_few_instruments(model: Any, count: int, why: str = "") -> JackknifeError:
    names = endogenous_names(model)
    return JackknifeError(
        f"There are too few instruments, so the model is not identified: it needs {len(names)} for "
        f"{listing(names, 'the endogenous regressor')}, and has {count}{why}. Give at least one "
        "excluded instrument for each endogenous column."
    )


def hold_instruments(
    model: Any, endogenous: list[int], excluded: Array, terms: dict[str, list[str]]
) -> None:
    model.endogenous_columns, model.excluded, model.excluded_terms = endogenous, excluded, terms
    model._data_attr.append("excluded")
    if not np.isfinite(excluded).all():
        columns = list(zip(excluded_names(model), excluded.T, strict=True))
        check_finite(columns, model_data.row_index(model))
    if tolerances(excluded) is not None:
        both = np.hstack([model.exog, excluded])
        both[:, endogenous] = 0
        if (dependence := rounded_dependence(both)) is not None:
            dependence.make_exact(both)
            both[:, endogenous] = model.exog[:, endogenous]
            model.exog, model.excluded = np.hsplit(both, [model.exog.shape[1]])
    if len(excluded) and excluded.shape[1] < len(endogenous):
        raise too_few_instruments(model, excluded.shape[1])


# The endogenous terms of a formula, and the columns of their instruments.

_EXAMPLE = "as in iv('y ~ d + w', data, endogenous='d', instruments='z1 + z2')"


def _as_text(given: Any, name: str) -> str:
    """The right side of a formula, from such a string or from a list of terms."""
    items = [given] if isinstance(given, str) else given
    is_list = isinstance(items, list | tuple | pd.Index)
    if not (is_list and all(isinstance(item, str) and "~" not in item for item in items)):
        raise JackknifeError(
            f"{name} must name columns of the data or terms of a formula, {_EXAMPLE}."
        )
    text = " + ".join(item for item in items if item.strip())
    if not text or not _terms(text):
        raise JackknifeError(f"{name} is empty. Give at least one term, {_EXAMPLE}.")
    return text


def _terms(text: str) -> list[patsy.Term]:
    return [term for term in patsy.ModelDesc.from_formula(text).rhs_termlist if term.factors]


def _key(term: patsy.Term) -> frozenset[str]:
    """The same for every order of the factors, and every way to quote their strings."""
    return frozenset(ast.unparse(ast.parse(factor.code.strip())) for factor in term.factors)


def _names(terms: Iterable[patsy.Term]) -> str:
    return listing([term.name() for term in terms])


def _variables_in(node: ast.AST, frame: pd.DataFrame, names: Mapping[str, Any]) -> Iterator[str]:
    """The columns, and the outside vectors with a value for each row, that some code reads."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=column)]):
            yield str(column)
        case ast.Call(func=ast.Name(), args=arguments, keywords=keywords):
            for argument in [*arguments, *keywords]:
                yield from _variables_in(argument, frame, names)
        case ast.Name(id=name):
            if name in frame.columns or _has_rows(names.get(name), len(frame)):
                yield name
        case ast.Attribute(value=ast.Name(id=table), attr=column) if _is_table(names.get(table)):
            yield column
        case ast.Subscript(value=ast.Name(id=table), slice=key) if _is_table(names.get(table)):
            yield str(key.value) if isinstance(key, ast.Constant) else ast.unparse(node)
        case _:
            for child in ast.iter_child_nodes(node):
                yield from _variables_in(child, frame, names)


def _shape(value: Any) -> tuple[int, ...]:
    shape = getattr(value, "shape", ())  # That of the module `np` is a function.
    return shape if isinstance(shape, tuple) else ()


def _has_rows(value: Any, count: int) -> bool:
    return len(value) == count if isinstance(value, list) else _shape(value)[:1] == (count,)


def _is_table(value: Any) -> bool:
    return isinstance(value, Mapping) or len(_shape(value)) == 2


class Instruments:
    """What `iv` adds to its formula. `names` are the outside names that any part may use."""

    def __init__(
        self, formula: Any, endogenous: Any, instruments: Any, names: Mapping[str, Any]
    ) -> None:
        if not isinstance(formula, str) or formula.count("~") != 1 or not _has_response(formula):
            raise JackknifeError(
                "iv needs a formula with one response and all the regressors, and takes the "
                f"instruments apart, {_EXAMPLE}."
            )
        self.text, self._names = _as_text(instruments, "instruments"), names
        declared = _as_text(endogenous, "endogenous")
        self._all_text = f"{formula} {declared} {self.text}"
        self._model = patsy.ModelDesc.from_formula(formula)
        self._endogenous, self._instruments = _terms(declared), _terms(self.text)

    def _sort_terms(self) -> None:
        """Find the exogenous terms, and refuse a term that has no role or two."""
        regressors = {_key(term): term for term in self._model.rhs_termlist if term.factors}
        if unknown := [term for term in self._endogenous if _key(term) not in regressors]:
            raise JackknifeError(
                f"The formula lacks {_names(unknown)}, which endogenous names. Its terms are "
                f"{_names(regressors.values()) or 'none'}. Write each endogenous term in the "
                "formula, and in the same way in endogenous."
            )
        self._declared = set(map(_key, self._endogenous))
        self._exogenous = [term for key, term in regressors.items() if key not in self._declared]
        if both := [term for term in self._instruments if _key(term) in regressors]:
            raise JackknifeError(
                f"instruments and the formula both hold {_names(both)}. List only the excluded "
                "instruments, which are not in the formula. The exogenous regressors serve as "
                "their own instruments."
            )
        responses = set(map(_key, self._model.lhs_termlist))
        if both := [term for term in self._instruments if _key(term) in responses]:
            raise JackknifeError(f"The instrument {_names(both)} is the response. Leave it out.")

    def _check_roles(self, frame: pd.DataFrame) -> None:
        """Refuse a term that would count as exogenous although it is made of an endogenous one."""
        names = {name: value for name, value in self._names.items() if name not in frame.columns}
        uses = {
            term: {
                variable
                for factor in term.factors
                for variable in _variables_in(ast.parse(factor.code.strip()), frame, names)
            }
            for term in [*self._endogenous, *self._exogenous, *self._instruments]
        }
        alone = {term: own for term, own in uses.items() if len(own) == 1}
        endogenous = set().union(*(alone.get(term, ()) for term in self._endogenous))
        # Of the variables of a term such as d:w, those are exogenous that are used as such.
        exogenous = set().union(
            *(alone.get(term, ()) for term in self._exogenous),
            *(uses[term] for term in self._instruments),
        )
        for own in [uses[term] for term in self._endogenous if not uses[term] & endogenous]:
            endogenous |= own - exogenous or own

        def involved(terms: list[patsy.Term]) -> str:
            return listing(sorted(set().union(*(uses[term] & endogenous for term in terms))))

        if terms := [term for term in self._exogenous if uses[term] & endogenous]:
            raise JackknifeError(
                f"The term {_names(terms)} involves {involved(terms)}, which an endogenous term "
                "is made of, but is not listed in endogenous. List it there, with an instrument "
                "of its own, such as z:w for d:w. If it is truly exogenous, compute it as a "
                "column first."
            )
        if terms := [term for term in self._instruments if uses[term] & endogenous]:
            raise JackknifeError(
                f"The instrument {_names(terms)} involves {involved(terms)}, which an endogenous "
                "term is made of. If it is truly exogenous, as a lag may be, compute it as a "
                "column first."
            )

    def read(self, frame: pd.DataFrame, absorbing: bool) -> Mask:
        """Evaluate the instruments, and return the rows in which one is missing."""
        with explaining_names(self._all_text, frame.columns):
            self._sort_terms()
        self._check_roles(frame)
        # With a constant among the regressors, a factor needs no dummy for its first level.
        constant = absorbing or patsy.INTERCEPT in self._model.rhs_termlist
        text = f"{self.text} {'+' if constant else '-'} 1"
        formula = Formula(text, caller_names(text, self._names, 0))
        with explaining_names(text, frame.columns):
            values = formula.learn(frame)
        formula.check(len(frame))
        formula.check_bars(frame)
        _, self._matrix, self._complete = formula.design(values, frame.index)
        self._info, absent = formula.infos.design, np.zeros(len(frame), dtype=bool)
        if self._complete is not None:
            absent[:] = True
            absent[self._complete] = False
        return absent

    def columns(self, used: Ints | None) -> tuple[Array, dict[str, list[str]]]:
        """The instruments of the rows in use, and by each term's name, the names of its columns."""
        info = self._info
        matrix = self._matrix[:, 1:] if "Intercept" in info.term_names else self._matrix
        if used is not None:
            matrix = matrix[used if self._complete is None else self._complete.searchsorted(used)]
        spans = {name: span for name, span in info.term_name_slices.items() if name != "Intercept"}
        return matrix, {name: info.column_names[span] for name, span in spans.items()}

    def attach(self, model: Any, used: Ints | None) -> None:
        endogenous = self.endogenous_columns(model.data.model_spec, model.exog_names)
        hold_instruments(model, endogenous, *self.columns(used))

    def endogenous_columns(self, design: patsy.DesignInfo, names: list[str]) -> list[int]:
        """The positions of the endogenous regressors among the model's columns."""
        return [
            names.index(name)
            for term, span in design.term_slices.items()
            if _key(term) in self._declared
            for name in design.column_names[span]
        ]


def _has_response(formula: str) -> bool:
    return bool(formula.partition("~")[0].strip())


# Reading a fit of statsmodels' IV2SLS, which does not say which regressors are endogenous.


def is_stock_iv(results: Any) -> bool:
    inner = getattr(results, "_results", results)
    return type(inner) is gmm.IVRegressionResults and type(inner.model) is gmm.IV2SLS


class StockArrays(NamedTuple):
    """Copies of the data of an IV2SLS, labelled if they were.

    Attributes
    ----------
    endogenous : the positions of the regressors that the instruments do not reproduce
    excluded : the instruments that are not regressors
    excluded_terms : their names. They count as one term, since some may only recode regressors.
    """

    endog: Any
    exog: Any
    endogenous: list[int]
    excluded: Array
    excluded_terms: dict[str, list[str]]

    @classmethod
    def of(cls, model: Any) -> "StockArrays":
        model_data.require_data(model)
        y, x, z = (np.array(each, float) for each in (model.endog, model.exog, model.instrument))
        if y.ndim != 1:
            raise JackknifeError(f"The response has shape {y.shape}. Fit one column at a time.")
        given = model.instrument_names
        names = [f"instrument[:, {j}]" for j in range(z.shape[1])] if given is None else given
        names = [str(name) for name in np.atleast_1d(names)]
        model_data.check_finite_model(model)
        check_finite(list(zip(names, z.T, strict=True)), model_data.row_index(model))

        equal = np.array([(z == column[:, None]).all(axis=0) for column in x.T])
        others = np.flatnonzero(~equal.any(axis=1)).tolist()
        endogenous = [j for j in others if not solve(Rows(z, x[:, j])).is_exact]
        excluded = np.flatnonzero(~equal.any(axis=0))
        endog, exog = y, x
        if isinstance(model.data, PandasData):
            endog = pd.Series(y, model.data.row_labels, name=model.endog_names)
            exog = pd.DataFrame(x, model.data.row_labels, list(model.exog_names))
        names = [names[j] for j in excluded]
        return cls(endog, exog, endogenous, z[:, excluded], {listing(names): names})
