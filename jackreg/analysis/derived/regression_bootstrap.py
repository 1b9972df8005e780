"""The pairs or group bootstrap of a linear fit."""

from functools import partial
from typing import Any

import numpy as np

from jackreg.analysis.inference import check_residual_df
from jackreg.analysis.kinds.linear_fit import LinearAnalysis
from jackreg.core.arrays import WORKSPACE, Array, spans
from jackreg.core.bootstrap.resamples import Resamples, least_squares_shifts
from jackreg.core.linear.influence import RowEffects
from jackreg.core.refits.loop import refit
from jackreg.errors import JackknifeError
from jackreg.results.bootstrap import BootstrapEstimate, plan_resamples


def _solve_batch(
    analysis: LinearAnalysis, effects: RowEffects, resamples: Resamples, span: slice
) -> list[Array]:
    copies, groups = resamples.copies(span), analysis.method.groups
    copies = copies if groups is None else copies[:, groups.codes]
    return list(least_squares_shifts(analysis.rows, effects, copies))


def bootstrap_regression(
    analysis: LinearAnalysis, n_resamples: int, rng: Any, indices: Any, quantity: Any
) -> BootstrapEstimate:
    groups, fit, effects = analysis.method.groups, analysis.solution, analysis.effects()
    check_residual_df(fit.nobs, fit.rank)
    units = analysis.unit_labels(groups)
    n = len(units.index)
    resamples = plan_resamples(n, fit.nobs, n_resamples, rng, indices, quantity)
    work = partial(_solve_batch, analysis, effects, resamples)
    shifts = np.array(
        refit(work, spans(resamples.count, 4 * WORKSPACE // effects.q.size), resamples.count)
    )
    singular = np.isnan(shifts[:, ~fit.estimable.is_aliased()]).any(axis=1)
    # Resamples that do hold a coefficient's only unit say nothing of that unit's own error.
    shifts[:, analysis.units(groups).estimable.is_blocked()] = np.nan
    shifts *= not fit.is_exact
    if callable(quantity) and np.isnan(shifts).any():
        raise JackknifeError(
            "Some resamples lose rank, so a callable quantity would meet missing values. "
            "Use 'se', 'bias' or a quantile."
        )
    result = BootstrapEstimate(
        fit.params,
        fit.params + shifts,
        resamples,
        quantity,
        lambda: fit.params + analysis.deletions(analysis.method).shifts(np.arange(n)),
        analysis.labels,
        units,
        analysis.df_resid if groups is None else n - 1,
    )
    result.singular = singular
    if np.isnan(shifts).any():
        result._caution(
            f"{singular.sum():,} of {resamples.count:,} resamples lose rank. The standard error of "
            f"{analysis.labels.naming(np.isnan(shifts).any(axis=0))} uses only the resamples that "
            f"can estimate it, and is NaN if it is aliased or rests on one {units.noun}."
        )
    return result
