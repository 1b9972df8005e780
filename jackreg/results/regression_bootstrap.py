"""The pairs or group bootstrap of a linear fit."""

from functools import partial
from typing import Any

import numpy as np

from jackreg.core.arrays import WORKSPACE, Array, spans
from jackreg.core.bootstrap.resamples import Resamples, least_squares_shifts
from jackreg.core.linear.influence import RowEffects
from jackreg.core.refits.loop import refit
from jackreg.core.rows import Rows
from jackreg.engine.covariances import check_residual_df
from jackreg.engine.fit import Fit
from jackreg.engine.jackknife import Engine
from jackreg.errors import JackknifeError
from jackreg.inputs.groups import Groups
from jackreg.results.bootstrap_outcome import BootstrapOutcome, bootstrap_outcome
from jackreg.results.bootstrap_run import RegressionSource, Resampled, plan_resamples


def _solve_batch(
    rows: Rows, effects: RowEffects, groups: Groups | None, resamples: Resamples, span: slice
) -> list[Array]:
    copies = resamples.copies(span)
    by_row = copies if groups is None else copies[:, groups.codes]
    return list(least_squares_shifts(rows, effects, by_row))


def bootstrap_regression(
    engine: Engine[Fit], n_resamples: int, rng: Any, indices: Any, quantity: Any
) -> BootstrapOutcome:
    engine.fit.check_procedure("bootstrap")
    design, method = engine.fit.closed_form("bootstrap"), engine.method
    fit, effects, units = design.solution, design.effects(), engine.fit.unit_labels(method.groups)
    check_residual_df(fit.nobs, fit.rank)
    n = len(units.index)
    resamples = plan_resamples(n, fit.nobs, n_resamples, rng, indices, quantity)
    work = partial(_solve_batch, design.rows, effects, method.groups, resamples)
    batches = spans(resamples.count, 4 * WORKSPACE // effects.q.size)
    shifts = np.array(refit(work, batches, resamples.count))
    singular = np.isnan(shifts[:, ~fit.estimable.is_aliased()]).any(axis=1)
    # Resamples that do hold a coefficient's only unit say nothing of that unit's own error.
    shifts[:, design.units(method.groups).estimable.is_blocked()] = np.nan
    if fit.is_exact:
        shifts[~np.isnan(shifts)] = 0

    cautions = []
    if (unknown := np.isnan(shifts).any(axis=0)).any():
        if callable(quantity):
            raise JackknifeError(
                "Some resamples lose rank, so a callable quantity would meet missing values. "
                "Use 'se', 'bias' or a quantile."
            )
        cautions.append(
            f"{singular.sum():,} of {resamples.count:,} resamples lose rank. The standard error of "
            f"{engine.fit.labels.naming(unknown)} uses only the resamples that can estimate it, "
            f"and is NaN if it is aliased or rests on one {units.noun}."
        )
    x, y = design.rows.weighted()
    codes = None if method.groups is None else method.groups.codes.copy()
    run = Resampled(
        params=fit.params,
        replicates=fit.params + shifts,
        resamples=resamples,
        quantity=quantity,
        shifts=engine.deletions(method).shifts(np.arange(n)),
        source=RegressionSource(x.copy(), y.copy(), codes),
        labels=engine.fit.labels,
        units=units,
        df=engine.fit.df_resid if method.groups is None else n - 1,
        sample=engine.fit.facts(method.groups),
        usual_errors=engine.fit.usual_errors(),
        singular=singular,
        cautions=cautions,
    )
    return bootstrap_outcome(run)
