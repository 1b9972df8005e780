"""Rank regression from a formula."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from jackreg.aliases import FrameLike, GroupsLike, ScoresLike
from jackreg.compat import model_data
from jackreg.core.linear.batches import leverages
from jackreg.engine.covariances import check_residual_df
from jackreg.engine.model_fit import solve_model
from jackreg.errors import JackknifeError
from jackreg.inputs.formula.namespace import caller_names
from jackreg.inputs.groups import read_groups
from jackreg.inputs.options import DEFAULT, REFITTED, merged
from jackreg.models.linear.model import OLS, read_formula
from jackreg.models.ranks.inputs import Scores, read_scores
from jackreg.models.ranks.regression_fit import rank_fit
from jackreg.models.ranks.regression_results import RankRegressionResults
from jackreg.progress import watch_members, watched


@watch_members
class RankRegression:
    """A rank regression that is ready to fit, as `jackreg.rank_regression` returns it."""

    def __init__(self, model: OLS, scores: Scores) -> None:
        self._model, self._scores = model, scores

    def fit(
        self,
        *,
        groups: GroupsLike | None = None,
        singular: str = "keep",
        n_jobs: int | None = 1,
        progress: bool | None = None,
        cov_kwds: dict[str, Any] | None = None,
    ) -> RankRegressionResults:
        """Fit the regression, and fit it again without each row or group for the jackknife.

        Parameters
        ----------
        groups : str, Series, array_like or int, optional
            Delete whole groups (clusters) of rows. Give the name of a column or index level, a
            Series that is matched by its index, or a label for each row. An integer forms that
            many groups of near-equal leverage, which saves refits when the rows are independent.
        singular : {"keep", "drop", "raise"}, default "keep"
            What to do if a coefficient cannot be estimated without some row or group. "keep"
            warns, and gives it a standard error of NaN. "drop" leaves such deletions out, which
            omits their share of the uncertainty. "raise" makes it an error.
        n_jobs : int or None, default 1
            The number of joblib workers. -1 uses all cores, and None follows joblib's settings.
        progress : bool, optional
            Whether to show a progress bar. By default one appears after three seconds.
        cov_kwds : dict, optional
            The same options as a dict, which is how statsmodels takes them. It may also hold
            `center`, which measures the spread of the deletions about their "mean" (the default)
            or about the full "estimate".

        Returns
        -------
        RankRegressionResults
            The estimate, with `params`, `bse`, `conf_int`, `summary`, `predict` and `dispersion`.

        Raises
        ------
        JackknifeError
            If the refits would take more than about ten minutes, as for 100,000 single rows.
            Give `groups` to make them fewer.

        Warns
        -----
        JackknifeWarning
            If so many residuals are tied, as in rounded data, that the jackknife is unreliable.

        Notes
        -----
        The intercept is a median, for which deleting one row at a time gives a poor standard
        error. Its variance comes from a jackknife of the residuals that deletes many at a time,
        together with the effect of the slopes. Intervals use the degrees of freedom that
        "jk-adjusted" gives to least squares on the same design.

        Examples
        --------
        >>> res = jackreg.rank_regression("y ~ x", jackreg.datasets.enlarger()).fit()
        >>> print(res.bse["x"].round(3))
        0.071
        """
        model = self._model
        rows = model_data.linear_rows(model).rows
        design = solve_model(model, rows)
        check_residual_df(design.nobs - 1, design.rank)

        keywords = {"groups": groups, "singular": singular, "n_jobs": n_jobs, "progress": progress}
        given = {
            name: value for name, value in keywords.items() if value is not getattr(DEFAULT, name)
        }
        options = merged(cov_kwds, given)
        method = DEFAULT.updated(options, REFITTED)
        if options.get("groups") is not None:
            origin = model_data.origin(model)
            found = read_groups(options["groups"], origin, lambda: leverages(rows, design))
            method = replace(method, groups=found)
        return RankRegressionResults(model, rank_fit(model, rows, design, self._scores, method))


@watched
def rank_regression(
    formula: str,
    data: FrameLike,
    *,
    scores: ScoresLike = "wilcoxon",
    winsorize: float | None = None,
) -> RankRegression:
    r"""Build a regression that is based on the ranks of the residuals, and so resists outliers.

    It resists outlying responses, but not outlying regressors. Call `fit` on the model to get
    results with jackknife standard errors, and give it ``groups="column"`` if the rows are
    clustered.

    Parameters
    ----------
    formula : str
        The model in statsmodels' notation, such as ``"y ~ x"``. It must have an intercept.
    data : DataFrame or dict
        The columns that the formula names: a pandas or Polars DataFrame, an Arrow table, or
        a dict of columns. Rows with missing values are dropped.
    scores : str or callable, default "wilcoxon"
        How the rank of a residual is turned into its score.

        - "wilcoxon" scores grow in proportion to the rank.
        - "normal" scores are quantiles of the normal distribution, which lose less precision
          when the errors are normal.
        - "winsorized-wilcoxon" and "winsorized-normal" are the same, but constant in each
          tail, so that extreme ranks count for less.
        - A callable is your own smooth, increasing function on (0, 1). It gets the rank over
          n + 1.
    winsorize : float, optional
        The share of each tail in which winsorized scores are constant, above 0 and below
        0.5. The default is 0.1. Other scores do not take it.

    Returns
    -------
    RankRegression
        The model, not yet fitted.

    Raises
    ------
    JackknifeError
        If the formula has no response or no intercept, or the scores jump, as sign scores do.

    See Also
    --------
    jackreg.models.ranks.regression.RankRegression.fit : Fit the model. Its page has every option.
    r_estimate : Estimate a centre or a shift from ranks.

    Notes
    -----
    With residuals :math:`e_i` and scores :math:`a`, the slopes exactly minimise Jaeckel's
    dispersion

    .. math:: \sum_i a(\mathrm{rank}\ e_i) \, e_i.

    The intercept is the median residual. Where the minimiser is not unique, the estimate is the
    midpoint of the two with the least and the greatest weighted sum of standardised slopes. For
    one slope that is the midpoint of the interval.

    References
    ----------
    - Jaeckel (1972). Estimating regression coefficients by minimizing the dispersion of the
      residuals.
    - Schucany and Sheather. Jackknifing R-estimators.

    Examples
    --------
    >>> res = jackreg.rank_regression("y ~ x", jackreg.datasets.enlarger()).fit()
    >>> print(res.params["x"].round(2))
    18.94
    """
    chosen = read_scores(scores, winsorize, signed=False)
    model = read_formula(formula, data, caller_names(formula, None, 1), "rank_regression")
    if not model.k_constant:
        raise JackknifeError(
            "Rank regression needs an intercept, since ranks ignore the level. Remove '- 1' or '0 "
            "+'."
        )
    return RankRegression(model, chosen)
