"""The jackknife, and the jackknife after a bootstrap, of any statistic."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from jackreg.core.arrays import EPS, WORKSPACE, Array, Ints, triangle
from jackreg.core.bootstrap.resamples import Resamples
from jackreg.core.distribution import Distribution
from jackreg.core.refits.loop import check_workload, refit, tasks
from jackreg.core.subsets import sampling
from jackreg.errors import JackknifeError, check_whole
from jackreg.inputs.columns import as_numbers
from jackreg.inputs.groups import read_groups
from jackreg.inputs.labels import UnitLabels
from jackreg.inputs.statistic.calls import Statistic
from jackreg.inputs.statistic.dataset import Dataset
from jackreg.inputs.statistic.evaluation import Evaluation
from jackreg.results.bootstrap import BootstrapEstimate, plan_resamples
from jackreg.results.estimate import Estimate, StatisticEstimate, mark_degenerate

#: Without a budget, up to this many subsets are enumerated.
_ENUMERATED = 20_000
_ROUND, _MOST_DRAWS = 2_000, 100_000
_REMEDY = "Delete groups of rows with groups=, or sample the deletions with n_resamples=."


def _report(result: Estimate, evaluation: Evaluation, recomputed: Array, factor: float) -> None:
    """Pass on what was found of the data and of the statistic's rounding."""
    result._notes += evaluation.notes
    rounding = evaluation.rounding_cautions(recomputed, result._distribution.errors(), factor)
    for caution in evaluation.cautions + rounding:
        result._caution(caution)


def _without(
    dataset: Dataset, statistic: Statistic, codes: Ints | None, units: UnitLabels, subsets: Ints
) -> list[Array]:
    values = []
    for subset in subsets:
        kept = np.ones(len(units.index), dtype=bool)
        kept[subset] = False
        rows = np.flatnonzero(kept if codes is None else kept[codes])
        values.append(statistic(dataset.take(rows), partial(_place, units, subset)))
    return values


def _place(units: UnitLabels, subset: Ints) -> str:
    return f"without {units.naming(subset)}"


def _subsets(
    n: int, d: int, count: int, rng: np.random.Generator | None, n_jobs: int | None
) -> Iterator[Ints]:
    """Jobs of subsets: all of them if there is no `rng`. Draws do not depend on `n_jobs`."""
    size = min(next(tasks(count, n_jobs)).stop, max(WORKSPACE // d, 1))
    if rng is None:
        yield from sampling.all_subsets(n, d, size)
        return
    batch = max(WORKSPACE // d, 1)
    for start in range(0, count, batch):
        drawn = sampling.uniform_subsets(rng, n, d, np.zeros((min(batch, count - start), 0), int))
        yield from np.array_split(drawn, -(-len(drawn) // size))


def jackknife_statistic(
    data: Any,
    statistic: Callable[..., Any],
    *,
    groups: Any = None,
    d: int = 1,
    n_resamples: int | None = None,
    rng: Any = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> StatisticEstimate:
    """The jackknife of any statistic, by literal recomputation.

    Over N subsets of d out of n units, the covariance is (n-d)/(d N) times the sum of squares of
    the recomputed values about their mean. At d = 1 that is the ordinary jackknife.

    Parameters
    ----------
    data : array, Series, DataFrame, or a tuple of them
        Rows are deleted. A tuple holds paired arrays, and each is one argument of `statistic`.
        pandas and Polars objects reach it as such, with narrow floats and integers in 64 bits.
        Rows with missing values that it skips do not count, and draw a warning.
    statistic : callable
        Returns a number or a vector.
    groups : str, array_like or int, optional
        Delete whole groups. An integer forms that many groups of near-equal size.
    d : int
        The units deleted at a time. A median or quantile needs d well above sqrt(n).
    n_resamples : int, optional
        A budget: all subsets are used if it covers them, and else that many are drawn. By
        default, too many subsets of d > 1 are drawn until the Monte Carlo error is under 1%.
    rng : int or Generator, optional
    n_jobs : int
        Workers for joblib; -1 for all cores.
    progress : bool, optional
        Whether to show a bar. By default it appears on long runs.

    Examples
    --------
    >>> print(jackreg.jackknife_statistic([1.0, 2.0, 4.0, 9.0], np.mean).bse.round(4))
    1.7795
    """
    given = Dataset.of(data)
    evaluation = Evaluation.of(given, statistic)
    function, value, labels = evaluation.statistic, evaluation.value, evaluation.labels
    (dataset, units), codes = evaluation.rows_in_use(), None
    if groups is not None:
        found = read_groups(groups, given.origin, lambda: np.ones(len(dataset)), evaluation.counted)
        units, codes = UnitLabels("group", found.labels), found.codes
    n = len(units.index)
    d = check_whole("d", d, 1, n - 1, f", as there are {n:,} {units.noun}s")
    budget = None if n_resamples is None else check_whole("n_resamples", n_resamples, 2)
    total = sampling.subset_count(n, d)
    exact = total <= (budget or max(_ENUMERATED, n))
    count = int(total) if exact else budget or _ROUND
    check_workload(count, len(dataset), _REMEDY)
    generator = None if exact else np.random.default_rng(sampling.seed_from(rng))
    work = partial(_without, dataset, function, codes, units)

    deleted, error = np.zeros((0, len(value))), 0.0
    while count:
        more = refit(work, _subsets(n, d, count, generator, n_jobs), count, n_jobs, progress)
        deleted, count = np.vstack([deleted, more]), 0
        if not exact:
            gaps = np.square(deleted - deleted.mean(axis=0))
            error = sampling.monte_carlo_error(
                gaps.mean(axis=0), np.mean(gaps**2, axis=0), len(gaps)
            )
            if budget is None and error >= sampling.TARGET_ERROR:
                wanted = int(1.05 * len(deleted) * (error / sampling.TARGET_ERROR) ** 2)
                count = min(wanted, _MOST_DRAWS) - len(deleted)

    factor, shifts = (n - d) / d, mark_degenerate(deleted - value, 8 * EPS * np.abs(value))
    distribution = Distribution.from_root(
        triangle(shifts - shifts.mean(axis=0)) * (factor / len(shifts)) ** 0.5, n - 1
    )
    heading = [(f"No. {units.noun.title()}s", f"{n:,}"), ("Deleted at a time", f"{d:,}")]
    how = f"exact over all {len(deleted):,} subsets"
    if not exact:
        how = (
            f"sampled from {len(deleted):,} subsets with Monte Carlo error (mc_error) {error:.2%}. "
            f"The bias has a Monte Carlo error of {(factor / len(deleted)) ** 0.5:.2g} standard "
            "errors"
        )
    notes = [
        f"Standard errors are the delete-{d} jackknife's, {how}. Tests and intervals use "
        f"t({n - 1:,})."
    ]
    result = StatisticEstimate(
        value, distribution, labels, "Jackknife of a Statistic", heading, notes
    )
    result._keep(
        deleted,
        units.index if d == 1 and exact else None,
        -factor * shifts,
        factor * shifts.mean(axis=0),
    )
    result.exact, result.mc_error = exact, np.float64(error)
    _report(result, evaluation, deleted, factor)
    result._check_degenerate("no deletion changes it")
    if d == 1 and codes is None and n >= 10 and len(np.unique(deleted, axis=0)) <= 3:
        # A proportion behaves like this too, and for it nothing is wrong.
        certain = any(word in str(labels.names[0]) for word in ("median", "quantile", "percentile"))
        (result._caution if certain else result._notes.append)(
            "The deletions give three values at most. For a median, quantile or extreme, the "
            f"delete-one jackknife is inconsistent; use d={n // 2:,}."
        )
    if budget is None and error >= sampling.TARGET_ERROR:
        result._caution(
            f"After {len(deleted):,} draws the Monte Carlo error is still {error:.1%}. "
            "Give a larger d or n_resamples."
        )
    return result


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


def jackknife_after_bootstrap(
    data: Any,
    statistic: Callable[..., Any],
    *,
    n_resamples: int = 1000,
    rng: Any = None,
    indices: Any = None,
    quantity: Any = "se",
    replicates: Any = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> BootstrapEstimate:
    """Bootstrap a statistic, and estimate the error of the bootstrap's own figure.

    The resamples that happen to lack row i are a bootstrap of the data without it. The jackknife
    of the `quantity` over those sets is Efron's JAB; Wang, Rao and Shao's WJAB weights it.

    Parameters
    ----------
    data, statistic, rng, n_jobs, progress
        As in `jackknife_statistic`.
    n_resamples : int
    indices : array of int, resamples x rows, optional
        Resamples that were drawn already, as positions from 0. If the statistic skips missing
        rows, they may be drawn from all rows or from the others.
    quantity : {"se", "bias"}, float or callable
        What to assess. A float is a quantile of the replicates; a callable gets the replicates.
    replicates : array, optional
        The statistic on each row of `indices`, if that is known already.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=25)
    >>> res = jackreg.jackknife_after_bootstrap(x, np.mean, rng=0)
    >>> print(f"{res.bse:.1f} +- {res.se_jab:.1g}")
    0.2 +- 0.04
    """
    evaluation = Evaluation.of(Dataset.of(data), statistic)
    function, value, labels = evaluation.statistic, evaluation.value, evaluation.labels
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
        work = partial(_replicates, dataset, function, resamples)
        values = np.array(
            refit(work, tasks(resamples.count, n_jobs), resamples.count, n_jobs, progress)
        )
    else:
        values = _given_replicates(replicates, indices, (resamples.count, len(value)))

    def deleted() -> Array:
        work = partial(_without, dataset, function, None, units)
        return np.array(refit(work, _subsets(n, 1, n, None, n_jobs), n, n_jobs, progress))

    result = BootstrapEstimate(value, values, resamples, quantity, deleted, labels, units, df)
    # The jackknife of the bias adds up the rounding errors of n deletions.
    _report(result, evaluation, values, n**0.5 if quantity == "bias" else 1)
    return result
