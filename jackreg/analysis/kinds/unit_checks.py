"""Warnings for a model whose rows are not the units that its user is likely to have in mind."""

from typing import Any

import numpy as np
import pandas as pd

from jackreg.core.arrays import Array

#: A table of counts with fewer residual degrees of freedom than this says little of their spread.
_FEW_DF = 10
#: A row of a Poisson model is taken for a cell of a table from this mean count on.
_TABLE_COUNT = 10
#: Strata of up to this many rows, on average, are matched sets.
_MATCHED_SET = 6
#: Fewer continued rows than this may be chance.
_FEWEST_CONTINUED = 5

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


def _continued(entries: Array, exits: Array) -> int:
    """How many of the entries can each be paired with an exit at the same time."""
    counts = pd.concat([pd.Series(each).value_counts() for each in (entries, exits)], axis=1)
    return int(counts.fillna(0).min(axis=1).sum())


def _continues_rows(entry: Array, time: Array) -> bool:
    """Whether rows begin where others end, as the spells of one person do."""
    late = entry[entry > entry.min()]
    if (continued := _continued(late, time)) < _FEWEST_CONTINUED:
        return False
    if continued == len(late) and 2 * continued >= np.isin(time, late).sum():
        return True
    # Times that are rounded also meet by chance, and as often when they are one step apart.
    step = np.diff(np.unique(np.concatenate([late, time]))).min()
    by_chance = max(_continued(late + shift, time) for shift in (step, -step))
    return continued - by_chance >= max(len(late) / 4, _FEWEST_CONTINUED)


def hazard_cautions(model: Any) -> tuple[str, ...]:
    """For a proportional hazards model whose rows are deleted."""
    cautions = []
    if model.strata is not None:
        count = len(pd.unique(model.strata))
        if len(model.endog) <= _MATCHED_SET * count:
            cautions.append(
                f"The jackknife deletes single rows, and the {count:,} strata are so small that "
                "they look like matched sets. Deleting a row then breaks its set, which makes the "
                "standard errors too large. Give the strata as groups=, to delete each set whole."
            )
    if model.entry is not None and _continues_rows(model.entry, model.endog):
        cautions.append(
            "The jackknife deletes single rows, and many rows enter just when others exit, as the "
            "spells of one person do. Those rows depend on each other. Give the person as groups=."
        )
    return tuple(cautions)


def status_caution(status: Array) -> str:
    """statsmodels takes a status of 1 for an event, and any other for a censored time."""
    if not len(others := np.setdiff1d(np.asarray(status, dtype=float), [0, 1])):
        return ""
    if np.any(status == 0):
        return (
            f"The status has the value {others[0]:g}. statsmodels counts only 1 as an event, and "
            "censors the others. If that is meant, as for a competing event, give a status of 0 "
            "and 1, such as 1 * (status == 1)."
        )
    return (
        f"The status has the value {others[0]:g}. statsmodels counts only 1 as an event, so if "
        "these are R's codes, in which 2 is an event and 1 is censored, the fit has them the wrong "
        "way round. Give a status of 0 and 1, such as 1 * (status == 2), and fit again."
    )
