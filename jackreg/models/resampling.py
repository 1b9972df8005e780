"""The jackknife, and the jackknife after a bootstrap, of any statistic."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jackreg.aliases import FrameLike, GroupsLike, Quantity, RandomState
from jackreg.analysis.estimators.any_statistic import Workers, statistic_jackknife
from jackreg.analysis.estimators.statistic_bootstrap import statistic_bootstrap
from jackreg.inputs.groups import read_groups
from jackreg.inputs.statistic.dataset import Dataset
from jackreg.inputs.statistic.evaluation import Evaluation
from jackreg.results.bootstrap import BootstrapEstimate
from jackreg.results.estimate import StatisticEstimate


def jackknife_statistic(
    data: FrameLike | ArrayLike | tuple[ArrayLike, ...],
    statistic: Callable[..., Any],
    *,
    groups: GroupsLike | None = None,
    d: int = 1,
    n_resamples: int | None = None,
    rng: RandomState | None = None,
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
    found = None
    if groups is not None:
        count = len(given if evaluation.counted is None else evaluation.counted)
        found = read_groups(groups, given.origin, lambda: np.ones(count), evaluation.counted)
    workers = Workers(n_jobs, progress)
    return StatisticEstimate(statistic_jackknife(evaluation, found, d, n_resamples, rng, workers))


def jackknife_after_bootstrap(
    data: FrameLike | ArrayLike | tuple[ArrayLike, ...],
    statistic: Callable[..., Any],
    *,
    n_resamples: int = 1000,
    rng: RandomState | None = None,
    indices: ArrayLike | None = None,
    quantity: Quantity = "se",
    replicates: ArrayLike | None = None,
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
    workers = Workers(n_jobs, progress)
    return BootstrapEstimate(
        statistic_bootstrap(evaluation, n_resamples, rng, indices, quantity, replicates, workers)
    )
