"""Teaching a formula from a Dask frame, so that it means the same in every partition."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jackreg.errors import JackknifeError
from jackreg.inputs.columns import plain
from jackreg.inputs.formula.design_matrices import Formula
from jackreg.inputs.formula.factors import Factor, Sample, Standardising, Value
from jackreg.inputs.formula.terms import (
    column_of,
    reference_levels,
    warn_of_empty_reference,
    warn_of_powers,
)
from jackreg.models.dask.partitions import over_partitions

#: Vectorised and scalar arithmetic may differ in the last digits.
_ROUNDING = 1e-12


class _Survey(NamedTuple):
    """Each factor's sample, a few rows, and what each factor was on those rows in place."""

    samples: list[Sample]
    rows: list[pd.DataFrame]
    values: list[list[Any]]
    row_count: int


def _moments(
    formula: Formula, which_pass: int, part: pd.DataFrame, number: int
) -> list[dict[str, Standardising]]:
    return [
        f.memorize(which_pass, part) if which_pass < f.passes else {}
        for f in formula.fresh().factors
    ]


def _merge_moments(
    left: list[dict[str, Standardising]], right: list[dict[str, Standardising]]
) -> list[dict[str, Standardising]]:
    return [{name: a[name].merged(b[name]) for name in a} for a, b in zip(left, right, strict=True)]


def _agree(alone: Any, in_place: Any) -> bool:
    missing = pd.isna(alone)
    if missing.all() or pd.isna(in_place).all():  # Missing values alone have no telling dtype.
        return bool(missing.all() and pd.isna(in_place).all())
    if alone.shape != in_place.shape:
        return False
    if object in (alone.dtype, in_place.dtype):
        return bool(np.array_equal(alone, in_place))
    return np.allclose(alone, in_place, _ROUNDING, 0, equal_nan=True)


def _check_row_wise(factor: Factor, alone: Any, in_place: Any) -> None:
    """A term must give a row the same value whichever rows it is evaluated with."""
    if not _agree(alone, in_place):
        raise JackknifeError(
            f"The term {factor.code} depends on other rows, so each partition would get its own "
            "meaning of it. Use center() or standardize(), or compute the column first."
        )


def _is_computed(factor: Factor, part: pd.DataFrame) -> bool:
    """Whether the factor is more than a column, or C() of one."""
    return column_of(factor.code) not in part.columns


def _telling_rows(factor: Factor, value: Value, part: pd.DataFrame) -> set[int]:
    """Rows on which a statistic of the partition would show: the missing, extreme and altered."""
    rows = {0, len(part) // 2, len(part) - 1}
    for name in (name for name in part.columns if str(name) in factor.code):
        column = plain(part[name])
        missing = column.isna().to_numpy()
        rows.add(int(missing.argmax()))
        if column.dtype.kind in "iuf" and not missing.all():
            numbers = column.to_numpy(float)
            rows |= {int(np.nanargmin(numbers)), int(np.nanargmax(numbers))}
            if not value.sample.categorical:
                rows.add(int(((value.data[:, 0] != numbers) & ~missing).argmax()))
    return rows


def _survey(formula: Formula, part: pd.DataFrame, number: int) -> _Survey:
    values, few = formula.evaluate(part), {0}
    halves = [slice(len(part) // 2), slice(len(part) // 2, None)] if len(part) > 1 else []
    for factor, value in values.items():
        if _is_computed(factor, part):
            telling = _telling_rows(factor, value, part)
            for rows in [*halves, *(slice(row, row + 1) for row in telling)]:
                alone = formula.value(factor, part.iloc[rows])
                _check_row_wise(factor, alone.at(slice(None)), value.at(rows))
            few |= telling
    return _Survey(
        [value.sample for value in values.values()],
        [part.iloc[sorted(few)].copy()],
        [[value.at(sorted(few))] for value in values.values()],
        len(part),
    )


def _merge_surveys(codes: list[str], left: _Survey, right: _Survey) -> _Survey:
    pairs = zip(left.samples, right.samples, codes, strict=True)
    return _Survey(
        [a.merged(b, code) for a, b, code in pairs],
        left.rows + right.rows,
        [a + b for a, b in zip(left.values, right.values, strict=True)],
        left.row_count + right.row_count,
    )


def _check_reference_levels(formula: Formula) -> None:
    for term, level in reference_levels(formula.infos.design):
        if level not in list(term.factors[0].sample.values):
            warn_of_empty_reference(term.name(), level)


def learn_partitions(formula: Formula, frame: Any) -> None:
    """One pass for each layer of transforms and one for the levels; none for bare numbers."""
    for factor in formula.factors:
        if not all(
            isinstance(transform, Standardising) for transform in factor.transforms.values()
        ):
            raise JackknifeError(
                f"The term {factor.code} is not offered on Dask, since its transform needs all the "
                "data in one place. center() and standardize() work; compute other columns first."
            )
    numeric = [name for name, dtype in frame.dtypes.items() if dtype.kind in "iuf"]
    if all(factor.code in numeric for factor in formula.factors):
        warn_of_powers(formula.text)
        return
    frame = frame[[name for name in frame.columns if str(name) in formula.text]]
    for which_pass in range(max(factor.passes for factor in formula.factors)):
        settled = over_partitions(frame, partial(_moments, formula, which_pass), _merge_moments)
        for factor, transforms in zip(formula.factors, settled, strict=True):
            factor.transforms.update(transforms)
    codes = [factor.code for factor in formula.factors]
    survey = over_partitions(frame, partial(_survey, formula), partial(_merge_surveys, codes))
    gathered = pd.concat(survey.rows, ignore_index=True)
    for factor, sample, in_place in zip(
        formula.factors, survey.samples, survey.values, strict=True
    ):
        if _is_computed(factor, gathered):
            together = formula.value(factor, gathered).at(slice(None))
            _check_row_wise(factor, together, np.concatenate(in_place))
        factor.sample = sample
    formula.check(survey.row_count)
    formula.check_bars(gathered)
    _check_reference_levels(formula)
