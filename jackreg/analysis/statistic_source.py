"""What the bootstrap of a statistic keeps."""

import pickle
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jackreg.analysis.bootstrap_sources import Source
from jackreg.analysis.estimators.any_statistic import Workers, recompute_without, subset_jobs
from jackreg.analysis.outcome import ROUNDING, is_unchanged, mark_degenerate
from jackreg.core.arrays import Array
from jackreg.core.bootstrap.intervals import jackknife_errors
from jackreg.core.bootstrap.resamples import Resamples
from jackreg.core.refits.loop import check_workload, refit, tasks
from jackreg.errors import JackknifeError
from jackreg.inputs.labels import UnitLabels
from jackreg.inputs.statistic.calls import FULL_SAMPLE, Statistic
from jackreg.inputs.statistic.dataset import Dataset

#: A call is timed this often, since the first may pay for imports and caches.
_TIMINGS = 3


class Held(NamedTuple):
    dataset: Dataset
    statistic: Statistic


@dataclass(frozen=True)
class StatisticSource(Source, kind="statistic"):
    """A statistic and its data.

    Attributes
    ----------
    held : after loading, their pickle, or None if they had none. It is opened only when it is
        needed, so that a result loads even where its statistic cannot be imported.
    known : the statistic on the full sample, and on the first resample if jackreg computed that
    spread : the standard deviation of the replicates
    """

    held: Held | bytes | None
    known: Array
    spread: Array
    workers: Workers

    def _opened(self) -> Held:
        if isinstance(self.held, Held):
            return self.held
        remedy = "Call conf_int with this method before saving, or run the bootstrap again."
        if self.held is None:
            raise JackknifeError(
                "This interval needs the statistic, which could not be saved with the result; a "
                f"lambda or a local function cannot be pickled. {remedy}"
            )
        try:
            parts, index, keys, fields = pickle.loads(self.held)
        except Exception as error:
            raise JackknifeError(
                f"This interval needs the saved statistic, which cannot be loaded here ({error}). "
                "Define or import it under its old name, or run the bootstrap again."
            ) from error
        return Held(Dataset(parts, index, keys=keys), Statistic(**fields))

    def _unchanged(self, resamples: Resamples) -> Held:
        """The statistic may read other data, or have been redefined, so it is tried again."""
        dataset, statistic = held = self._opened()
        now = [statistic(dataset.whole(), lambda: FULL_SAMPLE)]
        if len(self.known) > 1:
            first = dataset.take(resamples.take(slice(0, 1))[0])
            now.append(statistic(first, lambda: "on resample 0"))
        if not is_unchanged(np.array(now), self.known, self.spread, statistic.epsilon):
            raise JackknifeError(
                "The statistic no longer gives the values that it gave in the bootstrap. If it, or "
                "anything that it reads, has changed, run the bootstrap again. If it draws random "
                "numbers, give it a fixed seed."
            )
        return held

    def seconds_to_delete(self) -> float:
        """About how long `shifts` would take on one core."""
        dataset, statistic = self._opened()
        times = []
        for _ in range(_TIMINGS):
            start = time.perf_counter()
            recompute_without(dataset, statistic, None, dataset.rows, np.zeros((1, 1), int))
            times.append(time.perf_counter() - start)
        return min(times) * len(dataset)

    def shifts(self, resamples: Resamples, units: UnitLabels) -> Array:
        """Rows x parameters: the statistic without each row, less the estimate."""
        n = resamples.n
        check_workload(n, n, "This interval deletes each row in turn; use method='percentile'.")
        return deletion_shifts(self._unchanged(resamples), self.known[0], units, self.workers)

    def errors(self, resamples: Resamples, units: UnitLabels) -> Array:
        """Resamples x parameters: the jackknife standard errors within each resample."""
        n, count = resamples.n, resamples.count
        distinct_rows = n * (1 - (1 - 1 / n) ** n)
        check_workload(
            round(count * distinct_rows),
            n,
            "method='studentized' jackknifes every resample. Use method='bca' or 'percentile', or "
            "bootstrap with a smaller n_resamples.",
        )
        work = partial(_errors_within, self._unchanged(resamples), resamples, units)
        return np.array(refit(work, tasks(count, self.workers.n_jobs), count, *self.workers))

    def _pickled(self) -> bytes | None:
        if not isinstance(self.held, Held):
            return self.held
        dataset, statistic = self.held
        try:
            return pickle.dumps((dataset.parts, dataset.index, dataset.keys, vars(statistic)))
        except Exception:  # A user's object can refuse with any error.
            return None

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "StatisticSource":
        return cls(plain["held"], plain["known"], plain["spread"], Workers(*plain["workers"]))

    def plain(self) -> dict[str, Any]:
        fields = vars(replace(self, held=self._pickled()))
        return {"kind": self.kind, **fields, "workers": tuple(self.workers)}


def deletion_shifts(held: Held, value: Array, units: UnitLabels, workers: Workers) -> Array:
    n = len(held.dataset)
    work = partial(recompute_without, *held, None, units)
    deleted = refit(work, subset_jobs(n, 1, n, None, workers.n_jobs), n, *workers)
    return np.asarray(np.array(deleted) - value)


def _errors_within(held: Held, resamples: Resamples, units: UnitLabels, span: slice) -> list[Array]:
    dataset, statistic = held

    def place(b: int, row: int) -> str:
        return f"on resample {b} without one copy of {units.naming([row])}"

    errors = []
    for b in range(span.start, span.stop):
        drawn = resamples.take(slice(b, b + 1))[0]
        # Whichever copy of a row is deleted, the same rows are left.
        _, firsts, copies = np.unique(drawn, return_index=True, return_counts=True)
        deleted = np.array(
            [
                statistic(dataset.take(np.delete(drawn, k)), partial(place, b, drawn[k]))
                for k in firsts
            ]
        )
        shifts = mark_degenerate(deleted - deleted[0], ROUNDING * np.abs(deleted[0]))
        errors.append(jackknife_errors(shifts, copies.astype(float)))
    return errors
