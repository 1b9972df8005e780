"""Rank estimates of location, and contrasts of independent estimates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jackreg.aliases import ScoresLike
from jackreg.analysis.estimators.location_fit import location_fit
from jackreg.analysis.outcome import Outcome, degenerate_cautions
from jackreg.core.distribution import Distribution
from jackreg.errors import JackknifeError
from jackreg.inputs.columns import as_numbers
from jackreg.inputs.labels import Labels
from jackreg.inputs.samples import check_same_units, read_sample
from jackreg.inputs.scores import read_scores
from jackreg.results.estimate import Estimate
from jackreg.results.location import RankEstimate


def r_estimate(
    x: ArrayLike,
    y: ArrayLike | None = None,
    *,
    scores: ScoresLike = "wilcoxon",
    winsorize: float | None = None,
    nan_policy: str = "raise",
) -> RankEstimate:
    """The R-estimate of a symmetric sample's centre, or of the shift x - y, with its jackknife.

    It is where the rank statistic changes sign, or the midpoint of the interval on which that is
    zero (Schucany and Sheather).

    Parameters
    ----------
    x, y : array_like
    scores : str or callable
        "wilcoxon", "normal", "winsorized-wilcoxon", "winsorized-normal", or an increasing function
        on (0, 1). For one sample it scores the rank of ``|x - theta|`` and starts from 0; for two,
        the rank in the pooled sample.
    winsorize : float
        The share of each tail in which winsorized scores are constant; 0.1 by default.
    nan_policy : {"raise", "omit", "propagate"}

    Examples
    --------
    >>> print(jackreg.r_estimate([1.0, 2.0, 4.0, 8.0, 16.0], scores="normal").params)
    5.0
    """
    chosen = read_scores(scores, winsorize, signed=y is None)
    if y is not None:
        check_same_units(x, y)
    given = {"x": x} if y is None else {"x": x, "y": y}
    samples, indexes = zip(*(read_sample(v, k, nan_policy) for k, v in given.items()), strict=True)
    index = None
    if any(isinstance(values, pd.Series | pd.DataFrame) for values in given.values()):
        index = indexes[0] if y is None else _joined(dict(zip(given, indexes, strict=True)))
    return RankEstimate(location_fit(list(samples), index, chosen))


def _joined(indexes: dict[str, pd.Index]) -> pd.Index:
    """The labels of both samples, under the name of each."""
    return pd.concat(
        {name: pd.Series(0, own.to_flat_index()) for name, own in indexes.items()}
    ).index


def hodges_lehmann(
    x: ArrayLike, y: ArrayLike | None = None, *, nan_policy: str = "raise"
) -> RankEstimate:
    """The Hodges-Lehmann estimate, with all its leave-one-out values and their jackknife.

    For one sample it is the median of (x_i + x_j) / 2 over i <= j, and for two the median of
    x_i - y_j. The values are exact, and take O(n) memory.

    Examples
    --------
    >>> res = jackreg.hodges_lehmann([1.0, 2.0, 4.0, 8.0, 16.0, 32.0])
    >>> print(res.params, res.conf_int(0.1, method="exact"))
    8.5 [ 2. 20.]
    """
    return r_estimate(x, y, nan_policy=nan_policy)


def contrast(estimates: Sequence[Estimate], weights: ArrayLike) -> Estimate:
    """The weighted sum of scalar estimates from independent samples, with its standard error.

    The variances add, and the degrees of freedom are Welch and Satterthwaite's.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> three = [jackreg.hodges_lehmann(rng.normal(size=30) + mean) for mean in (0, 1, 2)]
    >>> print(jackreg.contrast(three, [1, -2, 1]).pvalues > 0.01)
    True
    """
    estimates, factors = list(estimates), np.asarray(as_numbers(weights, "weights"))
    if not all(isinstance(each, Estimate) and np.size(each.params) == 1 for each in estimates):
        raise JackknifeError(
            "estimates must be jackreg estimates of one parameter each. For others, use t_test."
        )
    if factors.shape != (len(estimates),) or not (np.isfinite(factors).all() and factors.any()):
        raise JackknifeError(
            f"weights is {factors}. Give {len(estimates)} finite numbers, not all zero."
        )
    if len(set(map(id, estimates))) < len(estimates):
        raise JackknifeError(
            "An estimate appears twice, so they are not independent. Add its weights."
        )
    values, errors, dfs = np.reshape([[e.params, e.bse, e.df] for e in estimates], (-1, 3)).T
    distribution = Distribution.from_root((factors * errors)[:, None], dfs.min())
    distribution = distribution.stratified(np.arange(len(dfs)), np.nan_to_num(dfs, nan=1))
    labels = Labels(["contrast"], pandas=False, scalar=True)
    outcome = Outcome(
        params=np.array([factors @ values]),
        distribution=distribution,
        labels=labels,
        title="Contrast",
        heading=[
            ("No. Estimates", str(len(estimates))),
            ("Weights", ", ".join(f"{w:g}" for w in factors)),
        ],
        notes=[
            "The samples are taken as independent. Tests and intervals use "
            f"t({distribution.reference().df[0]:,.4g})."
        ],
        cautions=degenerate_cautions(distribution, labels, "that of every estimate is"),
    )
    return Estimate(outcome)
