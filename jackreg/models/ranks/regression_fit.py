"""Rank regression, refitted without each unit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jackreg.compat import model_data
from jackreg.compat.model_data import missing_rows_notes
from jackreg.core.adjustment.adjustment import with_design_df
from jackreg.core.arrays import Array
from jackreg.core.deletions import balanced_offsets
from jackreg.core.linear.least_squares import Solution
from jackreg.core.linear.units import units_of
from jackreg.core.ranks.rank_problem import (
    RankProblem,
    Response,
    fit_ranks,
    kept_for_median,
    standard_scores,
)
from jackreg.core.refits.problem import check_refits, delete_units
from jackreg.core.rows import Rows
from jackreg.engine.covariances import DESIGN_DF, Names, Review, from_refits
from jackreg.errors import JackknifeError
from jackreg.inputs.groups import count_groups
from jackreg.inputs.labels import SampleFacts, UnitLabels
from jackreg.inputs.options import Method
from jackreg.models.ranks.inputs import Scores
from jackreg.progress import progress_bar
from jackreg.results.outcome import DeletedValues, Outcome

#: Ties are heavy from this share of the pairs of residuals that a deletion reorders. In
#: simulations, 95% intervals covered over 90% below it and about 70% just above.
_TIED_PAIRS = 0.5
#: And for the intercept, from this multiple of sqrt(n): two standard errors of the median's rank.
_TIED_AT_MEDIAN = 1.0
#: A refit of n rows and p slopes costs (p + 10) (n + 100 p^2) operations of about ten nanoseconds.
_SORTING_IN_SLOPES, _ROWS_PER_SQUARE = 10, 100
#: More operations than this take over ten minutes, and several times as long with heavy ties.
_MAX_OPERATIONS = 5 * 10**10
#: The number of groups that a refusal suggests, and the fewest that it would.
_USUAL_GROUPS, _FEWEST_GROUPS = 100, 10


@dataclass(kw_only=True)
class RankOutcome(Outcome):
    """`smoothed` holds the deletions behind the covariance, whose intercepts are not literal."""

    dispersion: float
    smoothed: Array
    noun: str


def _constant(x: Array, design: Solution, problem: RankProblem) -> Array:
    """The coefficients that make every fitted value 1: exactly so, if a column holds the ones."""
    ones = (x == 1).all(axis=0)
    return 1.0 * ones if ones.any() and design.estimable.complete else design.basis @ problem.level


def _check_work(count: int, noun: str, n: int, slopes: int) -> None:
    """Refuse at once a jackknife that would take too long."""
    most = _MAX_OPERATIONS // ((slopes + _SORTING_IN_SLOPES) * (n + _ROWS_PER_SQUARE * slopes**2))
    if count <= most:
        return
    if most < _FEWEST_GROUPS:
        remedy = "Use fewer regressors or rows, or jackreg.ols."
    elif noun == "row":
        remedy = (
            f"Delete groups of rows instead, for example with groups={min(most, _USUAL_GROUPS)}."
        )
    else:
        remedy = "Merge the groups into fewer, larger ones."
    raise JackknifeError(
        f"A rank regression of {n:,} rows and {slopes + 1:,} coefficients would take too long to "
        f"refit without each of {count:,} {noun}s: the limit at this size is {most:,} refits. "
        f"{remedy}"
    )


def rank_fit(
    model: Any, rows: Rows, design: Solution, scores: Scores, method: Method
) -> RankOutcome:
    groups, labels, n = method.groups, model_data.labels(model), len(rows)
    units, codes = UnitLabels("row", model_data.row_index(model)), None
    if groups is not None:
        units, codes = UnitLabels("group", groups.labels), groups.codes
    _check_work(len(units.index), units.noun, n, design.rank - 1)
    check_refits(len(units.index), n)
    response = Response.of(rows.y)
    # The number of steps is not known in advance, so this bar only counts them.
    with progress_bar(0, "step", method.progress) as bar:
        fit = fit_ranks(rows.x, response, design, scores, bar.update)
    if fit is None:
        raise JackknifeError(
            "The dispersion has no finite minimiser. Use more data or other scores."
        )
    problem = RankProblem.at(rows.x, response, fit, design, scores)
    params = design.basis @ fit + response.median * _constant(rows.x, design, problem)
    dispersion = float(standard_scores(scores, n) @ np.sort(problem.resid))

    deletions = delete_units(
        problem, design.estimable, codes, n_jobs=method.n_jobs, progress=method.progress
    )
    smooth = problem.with_smooth_intercept(deletions, codes)
    inference = from_refits(smooth, Review(problem.rounding), method, lambda: Names(labels, units))
    carriers = units_of(rows.grouped(codes), design)
    distribution = with_design_df(inference.distribution, carriers, method.singular)
    kept, cautions = deletions.kept(method.singular), inference.cautions
    if (distribution.errors() > 0).any():
        cautions = cautions + _tie_cautions(problem, rows.x, deletions.steps[kept], method.progress)
    shifts = deletions.shifts(kept)
    offsets = balanced_offsets(shifts, deletions.copies_of(kept))
    return RankOutcome(
        params=params,
        distribution=distribution,
        labels=labels,
        sample=SampleFacts(float(n), count_groups(groups), str(model.endog_names)),
        effective_counts=np.where(
            design.estimable.is_aliased(), np.nan, carriers.effective_count()
        ),
        title="Rank Regression Results",
        heading=[
            ("Dep. Variable", str(model.endog_names)),
            ("No. Observations", f"{n:,}"),
            ("Scores", scores.name),
            ("Dispersion", f"{dispersion:.6g}"),
        ],
        description=(
            f"Slopes have the ordinary jackknife's standard errors, over {len(kept):,} "
            f"{units.noun}s. {DESIGN_DF}"
        ),
        notes=[
            "The intercept is the median residual, for which delete-one is inconsistent. Its "
            "standard error takes the median's variance from the exact "
            f"delete-{n - kept_for_median(n):,} jackknife of the residuals, and adds the slopes' "
            "effect.",
            *missing_rows_notes(model),
        ],
        cautions=cautions,
        deleted=DeletedValues(
            params + shifts, units.index[kept], params + offsets, -offsets.mean(axis=0)
        ),
        dispersion=dispersion,
        smoothed=params + smooth.shifts(kept),
        noun=units.noun,
    )


def _tie_cautions(problem: RankProblem, x: Array, steps: Array, progress: bool | None) -> list[str]:
    """Warn of ties so large that the estimate sticks at them, or jumps between them."""
    n, rank = problem.q.shape
    remedy = "Use jackreg.ols for a discrete or rounded response."
    # Deleting m rows reorders about n sqrt(m) pairs of residuals.
    reordered = n * (n / len(steps)) ** 0.5
    with progress_bar(len(steps), "check", progress) as bar:
        pairs = problem.tied_pairs(steps, x, bar.update)
    if pairs > _TIED_PAIRS * reordered:
        return [
            "Heavy ties among the residuals make the slopes move in jumps, so the jackknife "
            f"standard errors are unreliable. {remedy}"
        ]
    if (tied := problem.tied_at_median()) > rank + _TIED_AT_MEDIAN * n**0.5:
        return [
            f"Heavy ties put {tied:,} of the {n:,} residuals at their median, so the standard "
            f"error of the intercept is unreliable. {remedy}"
        ]
    return []
