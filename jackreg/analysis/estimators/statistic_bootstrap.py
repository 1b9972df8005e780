"""The bootstrap of any statistic."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from jackreg.analysis.bootstrap_outcome import BootstrapOutcome, bootstrap_outcome
from jackreg.analysis.estimators.any_statistic import Workers
from jackreg.analysis.resampled import Resampled, plan_resamples
from jackreg.analysis.statistic_source import Held, StatisticSource, deletion_shifts
from jackreg.core.arrays import Array
from jackreg.core.bootstrap.resamples import Resamples
from jackreg.core.refits.loop import check_workload, refit, tasks
from jackreg.errors import JackknifeError
from jackreg.inputs.columns import as_numbers
from jackreg.inputs.statistic.calls import Statistic
from jackreg.inputs.statistic.dataset import Dataset
from jackreg.inputs.statistic.evaluation import Evaluation

#: The deletions are computed at once if they add at most this share to the statistic's calls.
_CHEAP_SHARE = 0.5


def _replicates(
    dataset: Dataset, statistic: Statistic, resamples: Resamples, span: slice
) -> list[Array]:
    return [
        statistic(
            dataset.take(resamples.take(slice(b, b + 1))[0]), partial("on resample {}".format, b)
        )
        for b in range(span.start, span.stop)
    ]


def _given_replicates(replicates: Any, indices: Any, shape: tuple[int, int]) -> Array:
    if indices is None:
        raise JackknifeError("replicates need the indices that they came from. Pass indices= too.")
    given = np.array(as_numbers(replicates, "replicates"))
    if (
        given.shape not in (shape, shape[:1] if shape[1] == 1 else shape)
        or not np.isfinite(given).all()
    ):
        raise JackknifeError(
            f"replicates has shape {given.shape}. Give finite values of shape {shape}: a row for "
            "each row of indices."
        )
    return given.reshape(shape)


def statistic_bootstrap(
    evaluation: Evaluation,
    n_resamples: int,
    rng: Any,
    indices: Any,
    quantity: Any,
    replicates: Any,
    workers: Workers,
) -> BootstrapOutcome:
    statistic, value = evaluation.statistic, evaluation.value
    dataset, units = evaluation.rows_in_use()
    df = len(dataset) - 1
    if indices is not None and np.shape(indices)[1:] != (len(dataset),):
        # The user's resamples were drawn from all rows, the skipped ones too.
        dataset, units = evaluation.given, evaluation.given.rows
    n = len(dataset)
    resamples = plan_resamples(n, n, n_resamples, rng, indices, quantity)
    if quantity == "bias":
        check_workload(n, n, "quantity='bias' recomputes the statistic without each row; use 'se'.")
    if replicates is None:
        work = partial(_replicates, dataset, statistic, resamples)
        jobs = tasks(resamples.count, workers.n_jobs)
        values = np.array(refit(work, jobs, resamples.count, *workers))
    else:
        values = _given_replicates(replicates, indices, (resamples.count, len(value)))

    held, shifts = Held(dataset.copied(), statistic), None
    if quantity == "bias":
        shifts = deletion_shifts(held, value, units, workers)
    elif replicates is None and n <= _CHEAP_SHARE * resamples.count:
        # The bootstrap stands without them. An interval that needs them meets the error again.
        with suppress(JackknifeError):
            shifts = deletion_shifts(held, value, units, workers)
    known = np.array([value, values[0]] if replicates is None else [value])
    spread = (values - values[0]).std(axis=0, ddof=1)

    # The jackknife of the bias adds up the rounding errors of n deletions.
    growth = n**0.5 if quantity == "bias" else 1
    rounding = evaluation.rounding_cautions(values, spread, growth)
    run = Resampled(
        params=value,
        replicates=values,
        resamples=resamples,
        quantity=quantity,
        shifts=shifts,
        source=StatisticSource(held, known, spread, workers),
        labels=evaluation.labels,
        units=units,
        df=df,
        singular=np.zeros(resamples.count, dtype=bool),
        notes=evaluation.notes,
        cautions=evaluation.cautions + rounding,
    )
    return bootstrap_outcome(run)
