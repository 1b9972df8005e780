"""The jackknife of a function of an estimate that fixes its own deletions: JEWLS and ranks."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jackreg.analysis.derived.function_jackknife import FunctionOutcome, function_shifts
from jackreg.analysis.derived.user_function import Function
from jackreg.analysis.outcome import DeletedValues, count_of, degenerate_cautions
from jackreg.core.arrays import TINY, Array, squares
from jackreg.core.deletions import balanced_offsets, balanced_root, stratified
from jackreg.core.distribution import Distribution, Reference
from jackreg.core.linear.adjusted import Adjustment
from jackreg.errors import JackknifeError
from jackreg.inputs.labels import Labels, UnitLabels
from jackreg.inputs.options import BALANCED

#: A gradient is one coefficient's if their cosine is within this of 1.
_PARALLEL = 1e-12
#: A function ignores the intercept if moving that changes it by this share of its deletions' range.
_IGNORED = 1e-6


class Jackknifed(NamedTuple):
    """A finished jackknife of coefficients.

    Attributes
    ----------
    center : the estimate that `deleted` recomputes, which for JEWLS is not `params`
    smoothed : the deletions behind the covariance, if they are not the literal ones
    usual_root : in coordinates, a root of the covariance that the delta method uses
    description, notes : how the jackknife was done, and what else the summary says
    unknown_along : a move of the coefficients for which `deleted` has the wrong variance
    """

    params: Array
    distribution: Distribution
    labels: Labels
    units: UnitLabels
    center: Array
    deleted: Array
    usual_root: Array
    description: str
    notes: list[str]
    smoothed: Array | None = None
    unknown_along: Array | None = None


def function_of_estimate(fit: Jackknifed, func: Any, vectorized: bool) -> FunctionOutcome:
    """Put the function's deletions through the formulas that the coefficients' went through."""
    parent, units = fit.distribution, fit.units
    blank = np.where(parent.estimable.is_aliased(), np.nan, 0)
    function = Function(func, vectorized, fit.labels, fit.params + blank)

    def without_each(rows: Array) -> Array:
        return function(rows + blank, lambda i: f"without {units.noun} {units.index[i]}")

    center = function((fit.center + blank)[None], lambda i: "at the uncorrected estimate")[0]
    deleted = without_each(fit.deleted)
    if fit.unknown_along is not None:
        _check_ignored(without_each(fit.deleted + fit.unknown_along), deleted)
    shifts, ones = function_shifts(deleted, center), np.ones(len(deleted))
    if parent.strata is None:
        offsets = balanced_offsets(shifts, ones)
        if fit.smoothed is not None:
            shifts = function_shifts(without_each(fit.smoothed), center)
        root = balanced_root(shifts, ones)
    else:
        root, offsets = stratified(shifts, parent.strata)

    widths = np.sqrt(squares(fit.usual_root.T))
    widths[widths <= parent.floor] = 0
    gradient = function.gradient(fit.params + blank, parent.estimable.basis, widths)
    root[:, squares(root.T) <= parent.floor**2 * squares(gradient)] = 0
    distribution = _referred_like(parent, gradient, root)
    pseudovalues, value = center + offsets, function.value
    corrected = center + offsets.mean(axis=0)
    return FunctionOutcome(
        params=value,
        distribution=distribution,
        labels=function.labels,
        title="Jackknife of a Function",
        heading=[("Covariance Type", BALANCED), count_of("deletion", len(deleted))],
        description=fit.description,
        notes=fit.notes,
        cautions=degenerate_cautions(distribution, function.labels, "no deletion changes it"),
        deleted=DeletedValues(deleted, units.index, pseudovalues, value - corrected),
        center=center,
        gradient=gradient,
        delta_errors=np.sqrt(squares(gradient @ fit.usual_root.T)),
        offsets={"balanced": pseudovalues - value},
        comparison={"balanced": (corrected, distribution.errors())},
    )


def _check_ignored(moved: Array, deleted: Array) -> None:
    if (np.abs(moved - deleted) > _IGNORED * np.ptp(deleted, axis=0)).any():
        raise JackknifeError(
            "func depends on the intercept, and this result was saved by an earlier jackreg, "
            "which did not keep the intercept's smoothed deletions. Fit the model again."
        )


def _referred_like(parent: Distribution, gradient: Array, root: Array) -> Distribution:
    """Give the function the degrees of freedom that a contrast of the coefficients would get."""
    distribution = Distribution.from_root(root, parent.df)
    distribution = replace(distribution, strata=parent.strata, strata_df=parent.strata_df)
    if not isinstance(adjustment := parent.adjustment, Adjustment):
        return distribution
    # A wide design keeps K for its coefficients alone, and gives other contrasts the least.
    own, df = parent.reference().df, adjustment.separately(gradient).df
    cosines = np.abs(_directions(gradient) @ _directions(parent.estimable.basis).T)
    df = np.where(cosines.max(axis=1) > 1 - _PARALLEL, own[cosines.argmax(axis=1)], df)
    # So does a function with no gradient, or a gradient of zero.
    known = Reference(np.where(np.isnan(df), np.nanmin(own), df), np.ones(len(df)))
    return replace(distribution, adjustment=replace(adjustment, known=known, mapping=gradient))


def _directions(rows: Array) -> Array:
    return np.asarray(rows / (np.sqrt(squares(rows))[:, None] + TINY))
