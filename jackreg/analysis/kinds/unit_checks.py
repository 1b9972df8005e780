"""Warnings for a model whose rows are not the units that its user is likely to have in mind."""

import numpy as np

from jackreg.core.arrays import Array

#: A table of counts with fewer residual degrees of freedom than this says little of their spread.
_FEW_DF = 10
#: A row of a Poisson model is taken for a cell of a table from this mean count on.
_TABLE_COUNT = 10
ONE_ROW_FOR_EACH_OUTCOME = (
    "If the trials are independent, give each row one outcome, and its count as freq_weights."
)


def trials_caution(trials: Array, df_resid: float) -> tuple[str, ...]:
    """For a binomial response whose rows are deleted."""
    if df_resid >= _FEW_DF or trials.max() <= 1 or np.any(trials % 1):
        return ()
    return (
        f"The jackknife deletes the {len(trials):,} rows, and not the {trials.sum():,.0f} trials "
        "that they hold. So its standard errors measure only how far these few rows disagree, "
        f"and can be far too small. {ONE_ROW_FOR_EACH_OUTCOME}",
    )


def counts_caution(counts: Array, df_resid: float) -> tuple[str, ...]:
    """For a Poisson response whose rows are deleted."""
    if df_resid >= _FEW_DF / 2 or counts.mean() < _TABLE_COUNT or np.any(counts % 1):
        return ()
    return (
        f"The jackknife deletes the {len(counts):,} rows, and not the {counts.sum():,.0f} events "
        "that they count. So its standard errors measure only how far these few rows disagree, "
        "and can be far too small. If the events are independent, fit a row for each person, or "
        "use the model's own standard errors.",
    )
