"""Rank regression from a formula."""

from typing import Any

from jackreg.aliases import FrameLike, GroupsLike, ScoresLike
from jackreg.analysis.estimators.rank_fit import rank_fit
from jackreg.analysis.held_model import solve_model
from jackreg.analysis.inference import check_residual_df
from jackreg.core.linear.batches import leverages
from jackreg.errors import JackknifeError
from jackreg.inputs.formula.namespace import caller_names
from jackreg.inputs.groups import Groups, read_groups
from jackreg.inputs.options import DEFAULT, REFITTED, merged
from jackreg.inputs.scores import Scores, read_scores
from jackreg.models.linear import OLS, read_formula
from jackreg.results.rank_regression import RankRegressionResults
from jackreg.statsmodels_adapter.data import model_data


class RankRegression:
    """A rank regression that is ready to fit. `rank_regression` makes one."""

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
        """Fit, and refit without each row or each of `groups`.

        The options are those of "jk-balanced" in `jackknife`.
        """
        model = self._model
        rows = model_data.linear_rows(model)[0]
        design = solve_model(model, rows)
        check_residual_df(design.nobs - 1, design.rank)

        def read(given: Any) -> Groups:
            return read_groups(given, model_data.origin(model), lambda: leverages(rows, design))

        keywords = {"groups": groups, "singular": singular, "n_jobs": n_jobs, "progress": progress}
        given = {
            name: value for name, value in keywords.items() if value is not getattr(DEFAULT, name)
        }
        method = DEFAULT.updated(merged(cov_kwds, given), REFITTED, read)
        return RankRegressionResults(model, rank_fit(model, rows, design, self._scores, method))


def rank_regression(
    formula: str,
    data: FrameLike,
    *,
    scores: ScoresLike = "wilcoxon",
    winsorize: float | None = None,
) -> RankRegression:
    """Regression that minimises Jaeckel's dispersion, the sum of score(rank of e_i) e_i.

    The minimiser is exact. Where it is not unique, the estimate is the midpoint of the two
    minimisers with the least and the greatest weighted sum of standardised slopes: for one slope,
    the midpoint of the interval. `scores` and `winsorize` are as in `r_estimate` for two samples.
    Rows with missing values are dropped, as in `ols`.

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
