"""Comparing a GLM or an RLM with its own refit of the full sample."""

import numpy as np

from jackreg.analysis.held_model import ModelFit
from jackreg.analysis.reproduced import Gap
from jackreg.core.arrays import Array, squares
from jackreg.core.refits.problem import Refit
from jackreg.core.rows import EXTREME

#: Refits do not resolve this share of a standard error or of the estimate.
NEGLIGIBLE = 1e-9


def predictor_size(fit: ModelFit) -> float:
    """The length of the linear predictor, extreme rows aside."""
    whole = np.sqrt(squares(fit.solution.factor @ fit.params))
    return float(min(whole, np.abs(fit.params) @ fit.solution.estimable.scale))


def is_within(fit: ModelFit, share: float, refit: Refit, root: Array) -> bool:
    """Whether a refit of the full sample is within a share of a standard error of `params`."""
    design = fit.solution
    rounding = NEGLIGIBLE * (np.abs(design.factor @ fit.params) + predictor_size(fit))
    in_coordinates = np.abs(refit.step) <= share * np.sqrt(squares(root.T)) + rounding
    # The fitted value of an extreme row can be far off while every coefficient is right.
    gap = Gap(fit, fit.params + design.basis @ refit.step, root)
    return not refit.trouble and bool(in_coordinates.all() or not gap.beyond(share).any())


def extreme_rows_note(fit: ModelFit) -> str:
    if fit.solution.elimination is None:
        return ""
    rows = fit.solved_rows
    lengths = fit.solution.estimable.scale / len(rows) ** 0.5
    extreme = np.flatnonzero((np.abs(rows.x) > EXTREME * lengths).any(axis=1))
    if not len(extreme):
        return ""
    return (
        f" Extreme values in {fit.unit_labels(None).naming(extreme)} may have stopped "
        "statsmodels short. If they are codes for missing values, make them NaN."
    )
