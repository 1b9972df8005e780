"""Design matrices from a formula. patsy decides what the columns are; they are filled here."""

from collections.abc import Mapping
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from jackreg.core.arrays import Array, Ints
from jackreg.errors import JackknifeError, check_choice
from jackreg.inputs.columns import check_not_numbers_as_text, name_rows
from jackreg.inputs.formula.factors import NONE_MISSING, PROBE, Factor, Sample, Standardising, Value
from jackreg.inputs.formula.terms import (
    check_level_count,
    warn_of_levels,
    warn_of_powers,
    warn_of_text_read_as_missing,
)

Values = dict[Factor, Value]


class Design(NamedTuple):
    """The response (None if the formula has none), the columns, and the frame's rows in use."""

    y: Array | None
    x: Array
    used: Ints | None


class Infos(NamedTuple):
    """patsy's descriptions of the two sides of a formula."""

    response: patsy.DesignInfo
    design: patsy.DesignInfo


class Formula:
    """A formula, and what it has learnt of the data: levels, and transforms' states."""

    def __init__(self, text: str, namespace: Mapping[str, Any], learnt: Any = None) -> None:
        if not isinstance(text, str):
            raise JackknifeError(f"formula is a {type(text).__name__}. Give a string, as 'y ~ x'.")
        self.text, self.namespace = text, dict(namespace)
        parsed = patsy.ModelDesc.from_formula(text)
        self._env = patsy.EvalEnvironment([self.namespace])
        sides = (parsed.lhs_termlist, parsed.rhs_termlist)
        used = dict.fromkeys(factor for side in sides for term in side for factor in term.factors)
        ours = {factor: Factor(factor, self._env) for factor in used}
        self.factors = list(ours.values())
        self._response_terms, self._design_terms = [
            [patsy.Term([ours[f] for f in term.factors]) for term in side] for side in sides
        ]
        self._responses = {factor for term in self._response_terms for factor in term.factors}
        if learnt is None:
            return
        for factor, (moments, sample) in zip(self.factors, learnt, strict=True):
            factor.transforms.update(
                {name: Standardising(**state) for name, state in moments.items()}
            )
            factor.sample = Sample(**sample)

    def learnt(self) -> list[tuple[dict[str, Any], dict[str, Any]]]:
        """The levels and moments as plain data. Other transforms' states are not included."""
        return [
            (
                {name: dict(vars(transform)) for name, transform in factor.transforms.items()},
                dict(vars(factor.sample)),
            )
            for factor in self.factors
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.text, self.namespace, self.learnt())

    def fresh(self) -> "Formula":
        """A copy that can learn without changing this one."""
        return Formula(self.text, self.namespace, self.learnt())

    def value(self, factor: Factor, frame: pd.DataFrame) -> Value:
        return factor.value(frame, response=factor in self._responses)

    def evaluate(self, frame: pd.DataFrame) -> Values:
        return {factor: self.value(factor, frame) for factor in self.factors}

    def learn(self, frame: pd.DataFrame) -> Values:
        """Learn from a frame that holds all the data, and return the factors' values on it."""
        for factor in self.factors:
            for which_pass in range(factor.passes):
                factor.memorize(which_pass, frame)
        values = self.evaluate(frame)
        for factor, value in values.items():
            factor.sample = value.sample
        return values

    def check(self, rows: int | None = None) -> None:
        """Refuse or flag what would silently become a factor, before any design is built."""
        factors = [factor for factor in self.factors if factor.sample.categorical]
        for factor in factors:
            sample = factor.sample
            if not sample.level_count:
                raise JackknifeError(
                    f"{factor.code} is missing in every row. Check how the column was read."
                )
            if sample.options is None and not isinstance(sample.values.dtype, pd.CategoricalDtype):
                check_not_numbers_as_text(factor.code, np.asarray(sample.values))
            if factor in self._responses:
                raise JackknifeError(
                    f"The response {factor.code} is not numeric. Convert it to numbers."
                )
        for term in self._design_terms:
            counts = {f.code: f.sample.level_count for f in term.factors if f.sample.categorical}
            distinct = any(len(f.sample.values) == rows for f in term.factors)
            check_level_count(counts, rows if distinct else None)
        for factor in factors:
            warn_of_text_read_as_missing(factor.code, list(factor.sample.dropped))
            warn_of_levels(factor.code, list(factor.sample.values))
        warn_of_powers(self.text)

    def check_bars(self, frame: pd.DataFrame) -> None:
        """Warn of a '|' that was probably meant as in fixest or lme4."""
        for factor in self.factors:
            factor.check_bar(frame)

    @cached_property
    def infos(self) -> Infos:
        """patsy's descriptions of the response and of the design."""
        sides = [self._response_terms, self._design_terms]
        infos = Infos._make(
            patsy.design_matrix_builders(sides, lambda: iter([PROBE]), self._env, NONE_MISSING)
        )
        for factor, described in infos.design.factor_infos.items():
            factor.categories = described.categories
        return infos

    def regressors(self, frame: pd.DataFrame) -> tuple[Array, Ints | None]:
        """The design of new rows, which need no response, and the rows that are complete."""
        values = {
            factor: factor.value(frame, labels=factor.sample.categorical)
            for factor in self.infos.design.factor_infos
        }
        used = _complete(values, frame.index, "drop", False)
        return _fill(self.infos.design, values, used, len(frame)), used

    def design(
        self, values: Values, index: pd.Index, missing: str = "drop", absent: Any = False
    ) -> Design:
        """Fill the matrices, without the rows that are missing in a factor or `absent`."""
        used = _complete(values, index, missing, absent)
        y, x = (_fill(info, values, used, len(index)) for info in self.infos)
        if y.shape[1] > 1:
            raise JackknifeError(f"The formula has {y.shape[1]} responses. Give one.")
        return Design(y[:, 0] if y.shape[1] else None, x, used)


def _complete(values: Values, index: pd.Index, missing: str, absent: Any) -> Ints | None:
    check_choice("missing", missing, ("drop", "raise", "none"))
    for factor, value in values.items():
        gaps = value.missing()
        if missing != "drop" and np.any(gaps):
            raise JackknifeError(
                f"{factor.code} is missing in {name_rows(gaps, index)}. "
                "Remove those rows, or pass missing='drop'."
            )
        if gaps is not False:
            absent = absent | gaps
    return np.flatnonzero(~absent) if np.any(absent) else None


def _allocate(info: patsy.DesignInfo, rows: int) -> Array:
    width = len(info.column_names)
    try:
        return np.empty((width, rows))
    except MemoryError:
        widths = {name: span.stop - span.start for name, span in info.term_name_slices.items()}
        widest = max(widths, key=widths.__getitem__)
        raise JackknifeError(
            f"The design of {rows:,} rows and {width:,} columns needs "
            f"{8 * rows * width / 2**30:.1f} GiB, which is beyond the limit of this machine's "
            f"memory. The term {widest} has {widths[widest]:,} of the columns: leave it out, or "
            "merge its levels."
        ) from None


def _check_kind(value: Value, described: patsy.FactorInfo) -> None:
    """Dask's meta, or the data of the fit, may have promised another kind of column."""
    code, numeric = described.factor.code, described.type == "numerical"
    if value.sample.categorical == numeric:
        found, expected = ("labels", "numbers") if numeric else ("numbers", "labels")
        raise JackknifeError(
            f"{code} holds {found}, but {expected} were expected from the fit or from Dask's "
            "meta. Give the column one dtype throughout, and a meta that states it."
        )
    if numeric and value.data.shape[1] != described.num_columns:
        raise JackknifeError(
            f"{code} has {value.data.shape[1]} columns here, and {described.num_columns} elsewhere "
            "in the data. Compute its columns first."
        )


def _fill(info: patsy.DesignInfo, values: Values, used: Ints | None, count: int) -> Array:
    """The matrix in Fortran order, with the columns that patsy would give."""
    data = {}
    for factor, described in info.factor_infos.items():
        value = values[factor]
        _check_kind(value, described)
        whole = value.data
        if value.sample.categorical:
            whole = value.levels(described.categories, factor.origin)
        data[factor] = whole if used is None else whole.take(used, axis=0)
    columns = _allocate(info, count if used is None else len(used))
    targets = iter(columns)
    for subterm in (each for coding in info.term_codings.values() for each in coding):
        factors, contrasts = subterm.factors[::-1], subterm.contrast_matrices
        widths = [(contrasts[f].matrix if f in contrasts else data[f]).shape[1] for f in factors]
        for picks in product(*map(range, widths)):
            target = next(targets)
            pieces = (
                contrasts[f].matrix[:, j].take(data[f]) if f in contrasts else data[f][:, j]
                for f, j in zip(subterm.factors, picks[::-1], strict=True)
            )
            target[:] = next(pieces, 1.0)
            for piece in pieces:
                target *= piece
    return columns.T
