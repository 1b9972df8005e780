"""Rank estimates of location, and contrasts of independent estimates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jackreg.aliases import ScoresLike
from jackreg.core.distribution import Distribution
from jackreg.errors import JackknifeError
from jackreg.inputs.columns import as_numbers
from jackreg.inputs.labels import Labels, SampleFacts
from jackreg.models.ranks.inputs import check_same_units, read_sample, read_scores
from jackreg.models.ranks.location_fit import location_fit
from jackreg.models.ranks.location_results import RankEstimate
from jackreg.progress import watched
from jackreg.results.estimate import Estimate
from jackreg.results.outcome import Outcome, degenerate_cautions


@watched
def r_estimate(
    x: ArrayLike,
    y: ArrayLike | None = None,
    *,
    scores: ScoresLike = "wilcoxon",
    winsorize: float | None = None,
    nan_policy: str = "raise",
) -> RankEstimate:
    """Estimate a centre or a shift from ranks, with a jackknife standard error.

    For one sample it estimates the centre of a symmetric distribution, and for two the shift
    between them. Such an estimate is called an R-estimate.

    Parameters
    ----------
    x : array_like
        One sample, of at least two numbers.
    y : array_like, optional
        A second, independent sample. With it, the estimate is the shift x - y.
    scores : str or callable, default "wilcoxon"
        How a rank is turned into its score.

        - "wilcoxon" scores grow in proportion to the rank.
        - "normal" scores are quantiles of the normal distribution, which lose less precision
          when the errors are normal.
        - "winsorized-wilcoxon" and "winsorized-normal" are the same, but constant in each
          tail, so that extreme ranks count for less.
        - A callable is your own smooth, increasing function on (0, 1). It gets the rank over
          n + 1. For one sample that is the rank of the distance from the centre, and the
          function must start from 0. For two it is the rank in the pooled sample.
    winsorize : float, optional
        The share of each tail in which winsorized scores are constant, above 0 and below
        0.5. The default is 0.1. Other scores do not take it.
    nan_policy : {"raise", "omit", "propagate"}, default "raise"
        What to do with a missing value. "raise" makes it an error, "omit" leaves it out,
        and "propagate" gives NaN results.

    Returns
    -------
    RankEstimate
        The estimate `params`, with `bse`, `conf_int` and `summary`. `params_deleted` holds the
        estimate without each observation, those of `x` first.

    Raises
    ------
    JackknifeError
        If the scores jump or are flat at the centre, as sign scores are. The estimate is then
        like a median, for which this jackknife does not work.

    Warns
    -----
    JackknifeWarning
        If so many values are tied, as in rounded data, that the jackknife is unreliable.

    See Also
    --------
    hodges_lehmann : The estimate with Wilcoxon's scores, which also has an exact interval.
    contrast : Combine estimates from independent samples.

    Notes
    -----
    The estimate is the centre or shift at which the statistic of the rank test changes sign. If
    that statistic is zero on an interval, it is the midpoint. With scores other than Wilcoxon's,
    the time grows as the square of the sample size.

    References
    ----------
    - Hodges and Lehmann (1963). Estimates of location based on rank tests.
    - Schucany and Sheather. Jackknifing R-estimators.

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


@watched
def hodges_lehmann(
    x: ArrayLike, y: ArrayLike | None = None, *, nan_policy: str = "raise"
) -> RankEstimate:
    r"""Compute the Hodges-Lehmann estimate of a centre or a shift, with its jackknife.

    It is the estimate that goes with Wilcoxon's rank tests. It resists outliers, and is nearly
    as precise as the mean when the data are normal.

    Parameters
    ----------
    x : array_like
        One sample, of at least two numbers.
    y : array_like, optional
        A second, independent sample. With it, the estimate is the shift x - y.
    nan_policy : {"raise", "omit", "propagate"}, default "raise"
        What to do with a missing value. "raise" makes it an error, "omit" leaves it out,
        and "propagate" gives NaN results.

    Returns
    -------
    RankEstimate
        The estimate `params`, with its jackknife `bse`, `conf_int` and `summary`.
        ``conf_int(method="exact")`` and `pvalue_exact` come from Wilcoxon's test instead, and
        are the better choice for a single estimate.

    Warns
    -----
    JackknifeWarning
        If so many values are tied, as in rounded data, that the jackknife is unreliable.

    See Also
    --------
    r_estimate : The same, with other scores.
    contrast : Combine estimates from independent samples.

    Notes
    -----
    For one sample the estimate is the median of :math:`(x_i + x_j) / 2` over :math:`i \le j`. For
    two it is the median of :math:`x_i - y_j`. The estimate without each observation is exact,
    and the memory needed grows only in proportion to the sample size.

    References
    ----------
    - Hodges and Lehmann (1963). Estimates of location based on rank tests.
    - Schucany and Sheather. Jackknifing R-estimators.

    Examples
    --------
    >>> res = jackreg.hodges_lehmann([1.0, 2.0, 4.0, 8.0, 16.0, 32.0])
    >>> print(res.params, res.conf_int(0.1, method="exact"))
    8.5 [ 2. 20.]
    """
    return r_estimate(x, y, nan_policy=nan_policy)


@watched
def contrast(estimates: Sequence[Estimate], weights: ArrayLike) -> Estimate:
    r"""Form a weighted sum of estimates from independent samples, with its standard error.

    Parameters
    ----------
    estimates : sequence of Estimate
        Estimates of one number each, such as those of `hodges_lehmann` or
        `jackknife_statistic`. They must come from independent samples.
    weights : array_like
        One weight for each estimate, not all zero. ``[1, -1]`` gives a difference.

    Returns
    -------
    Estimate
        The sum `params`, with `bse`, `pvalues`, `conf_int` and `summary`.

    Raises
    ------
    JackknifeError
        If an estimate has several parameters or appears twice, or the weights do not match.

    Notes
    -----
    With weights :math:`c_k` and standard errors :math:`s_k`, the variance is
    :math:`\sum_k c_k^2 s_k^2`. The degrees of freedom are Welch and Satterthwaite's. To combine
    the coefficients of one fit, which are not independent, use its `t_test`.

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
    counts = [each.nobs for each in estimates]
    outcome = Outcome(
        params=np.array([factors @ values]),
        distribution=distribution,
        labels=labels,
        sample=SampleFacts(None if None in counts else sum(filter(None, counts))),
        title="Contrast",
        heading=[
            ("No. Estimates", str(len(estimates))),
            ("Weights", ", ".join(f"{w:g}" for w in factors)),
        ],
        description=(
            "The samples are taken as independent. Tests and intervals use "
            f"t({distribution.reference().df[0]:,.4g})."
        ),
        cautions=degenerate_cautions(distribution, labels, "that of every estimate is"),
    )
    return Estimate(outcome)
