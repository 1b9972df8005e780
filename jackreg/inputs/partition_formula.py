"""Teaching a formula from a Dask frame, so that it means the same in every partition."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jackreg.errors import JackknifeError
from jackreg.inputs.factors import Factor, Moments, Sample
from jackreg.inputs.formula import Formula
from jackreg.inputs.partitions import over_partitions


class _Survey(NamedTuple):
    """Each factor's sample, a few rows, and what each factor was on those rows in place."""

    samples: list[Sample]
    rows: list[pd.DataFrame]
    values: list[list[Any]]


def _moments(
    formula: Formula, which_pass: int, part: pd.DataFrame, number: int
) -> list[dict[str, Moments]]:
    return [
        f.memorize(which_pass, part) if which_pass < f.passes else {}
        for f in formula.fresh().factors
    ]


def _merge_moments(
    left: list[dict[str, Moments]], right: list[dict[str, Moments]]
) -> list[dict[str, Moments]]:
    return [{name: a[name].merged(b[name]) for name in a} for a, b in zip(left, right, strict=True)]


def _check_row_wise(factor: Factor, alone: Any, in_place: Any) -> None:
    """A term must give a row the same value whichever rows it is evaluated with."""
    if alone.dtype == object:
        same = pd.Series(alone).equals(pd.Series(in_place))
    else:
        same = alone.shape == in_place.shape and np.allclose(
            alone, in_place, 1e-12, 0, equal_nan=True
        )
    if not same:
        raise JackknifeError(
            f"The term {factor.code} depends on other rows, so each partition would get its own "
            "meaning of it. Use center() or standardize(), or compute the column first."
        )


def _survey(formula: Formula, part: pd.DataFrame, number: int) -> _Survey:
    values, half = formula.evaluate(part), np.arange(min(len(part) // 2 + 1, 1000))
    for factor, value in formula.evaluate(part.iloc[half]).items():
        _check_row_wise(factor, value.at(half), values[factor].at(half))
    few = np.unique([0, len(part) // 2, len(part) - 1])
    return _Survey(
        [v.sample for v in values.values()],
        [part.iloc[few].copy()],
        [[v.at(few)] for v in values.values()],
    )


def _merge_surveys(left: _Survey, right: _Survey) -> _Survey:
    samples = [a.merged(b) for a, b in zip(left.samples, right.samples, strict=True)]
    return _Survey(
        samples,
        left.rows + right.rows,
        [a + b for a, b in zip(left.values, right.values, strict=True)],
    )


def learn_partitions(formula: Formula, frame: Any) -> None:
    """One pass for each layer of transforms and one for the levels; none for bare numbers."""
    for factor in formula.factors:
        if not all(isinstance(transform, Moments) for transform in factor.transforms.values()):
            raise JackknifeError(
                f"The term {factor.code} is not offered on Dask, since its transform needs all the "
                "data in one place. center() and standardize() work; compute other columns first."
            )
    numeric = [name for name, dtype in frame.dtypes.items() if dtype.kind in "iuf"]
    if all(factor.code in numeric for factor in formula.factors):
        return
    frame = frame[[name for name in frame.columns if str(name) in formula.text]]
    for which_pass in range(max(factor.passes for factor in formula.factors)):
        settled = over_partitions(frame, partial(_moments, formula, which_pass), _merge_moments)
        for factor, transforms in zip(formula.factors, settled, strict=True):
            factor.transforms.update(transforms)
    survey = over_partitions(frame, partial(_survey, formula), _merge_surveys)
    together = formula.evaluate(pd.concat(survey.rows, ignore_index=True))
    for (factor, value), sample, in_place in zip(
        together.items(), survey.samples, survey.values, strict=True
    ):
        _check_row_wise(factor, value.at(slice(None)), np.concatenate(in_place))
        factor.sample = sample
    formula.check()
