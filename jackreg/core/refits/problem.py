"""True deletions for estimators that iterate, under the same lost-rank rule as least squares."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from jackreg.core.arrays import Array, Ints, Mask, spans, squares
from jackreg.core.deletions import Deletions
from jackreg.core.estimable import Estimable
from jackreg.core.linear.high_leverage import HEAVY
from jackreg.core.refits.loop import check_workload, refit, tasks

SEPARATION, NO_CONVERGENCE = "separation", "no convergence"


class Refit(NamedTuple):
    """One refit: its step from the start, the directions it cannot estimate, and why not.

    `null` is `Estimable.null` for `lost`, where it is known.
    """

    step: Array
    lost: Array
    trouble: str = ""
    null: Array | None = None

    @classmethod
    def failed(cls, rank: int) -> "Refit":
        return cls(np.zeros(rank), np.eye(rank), NO_CONVERGENCE)


class Problem(Protocol):
    """An estimator whose refits are steps from its full-sample solution.

    `q` is the orthonormal design, under the working weights if those can be extreme.
    """

    @property
    def q(self) -> Array: ...

    @property
    def batch_size(self) -> int: ...

    def solve(self, copies: Array) -> Refit:
        """Fit with each row counted `copies` times, whatever the rank and scale of those rows."""

    def solve_many(self, copies: Array) -> list[Refit]:
        """Fit once for each row of `copies`. None of them loses rank."""


def _delete(
    problem: Problem, codes: Ints, copies: Array, whole: bool, heavy: Mask, span: slice
) -> list[Refit]:
    refits: dict[int, Refit] = {}
    remaining = np.zeros_like(copies) if whole else copies - 1

    def without(units: Ints) -> Array:
        return np.where(codes == units[:, None], remaining, copies)

    units = np.arange(span.start, span.stop)
    light = units[~heavy[span]]
    for part in spans(len(light), problem.batch_size):
        solved = problem.solve_many(without(light[part]))
        refits.update(zip(light[part].tolist(), solved, strict=True))
    for unit in units[heavy[span]].tolist():
        refits[unit] = problem.solve(without(np.array([unit]))[0])
    return [refits[unit] for unit in units.tolist()]


def delete_units(
    problem: Problem,
    estimable: Estimable,
    codes: Ints | None,
    copies: Array | None = None,
    *,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> tuple[Deletions, dict[int, str]]:
    """Refit without each group, or without one copy of each row. Also returns the troubles."""
    n = len(problem.q)
    units = np.arange(n) if codes is None else codes
    count = int(units.max()) + 1
    check_refits(count, n)
    heavy = np.bincount(units, squares(problem.q)) > HEAVY
    counted = np.ones(n) if copies is None else copies
    work: Callable[[slice], list[Refit]]
    work = partial(_delete, problem, units, counted, codes is not None, heavy)
    refits = refit(work, tasks(count, n_jobs, problem.batch_size), count, n_jobs, progress)
    owners = np.repeat(np.arange(count), [len(each.lost) for each in refits])
    null = np.zeros((len(owners), len(estimable.scale)))
    for unit in np.unique(owners).tolist():
        if refits[unit].null is not None:
            null[owners == unit] = refits[unit].null
    estimable = estimable.losing(np.vstack([each.lost for each in refits]), owners, null)
    steps = np.array([each.step for each in refits])
    troubles = {unit: each.trouble for unit, each in enumerate(refits) if each.trouble}
    return Deletions(steps, estimable, copies if codes is None else None), troubles


def check_refits(count: int, rows: int) -> None:
    check_workload(count, rows, "Delete groups of rows instead, for example with groups=100.")
