"""A bootstrap that has been run, whatever it resampled."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jackreg.analysis.bootstrap_sources import Source
from jackreg.core.arrays import Array, Ints, Mask
from jackreg.core.bootstrap.resamples import Resamples
from jackreg.core.refits.loop import check_workload
from jackreg.core.subsets.sampling import seed_from
from jackreg.errors import JackknifeError, check_choice, check_fraction, check_whole
from jackreg.inputs.labels import Labels, UnitLabels


@dataclass(kw_only=True)
class Resampled:
    """An estimate and its replicates.

    Attributes
    ----------
    quantity : what the jackknife after the bootstrap is to assess
    shifts : the estimate without each unit, less `params`, if that was cheap or needed
    source : the data, for the jackknives that are left until an interval needs them
    singular : for each resample of a regression, whether it lost rank
    """

    params: Array
    replicates: Array
    resamples: Resamples
    quantity: Any
    shifts: Array | None
    source: Source
    labels: Labels
    units: UnitLabels
    df: float
    singular: Mask
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)


def plan_resamples(
    n: int, rows: int, n_resamples: int, rng: Any, indices: Any, quantity: Any
) -> Resamples:
    """Check the options before any work is done."""
    if isinstance(quantity, str):
        check_choice("quantity", quantity, ("se", "bias"))
    elif not callable(quantity):
        check_fraction("quantity", quantity)
    if indices is not None:
        given = read_resamples(indices, n)
        return Resamples(n, len(given), 0, given)
    count = check_whole("n_resamples", n_resamples, 2)
    check_workload(count, rows, "Give a smaller n_resamples.")
    return Resamples.drawn(n, count, seed_from(rng))


def read_resamples(indices: Any, n: int) -> Ints:
    """The user's own bootstrap indices, as a compact copy."""
    given = np.asarray(indices)
    if given.ndim != 2 or given.shape[1] != n or len(given) < 2 or given.dtype.kind not in "iu":
        raise JackknifeError(
            f"indices has shape {given.shape} and dtype {given.dtype}. Give integers, with a row "
            f"for each of at least 2 resamples and {n:,} columns."
        )
    if given.min() < 0 or given.max() >= n:
        raise JackknifeError(
            f"indices run from {given.min()} to {given.max()}. Give positions from 0 to {n - 1}; "
            "R's start at 1."
        )
    return given.astype(np.min_scalar_type(n))
