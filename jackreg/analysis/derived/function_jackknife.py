"""The jackknife of a function of the coefficients (Hinkley, section 3; Shao, 1986)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jackreg.analysis.derived.user_function import Function
from jackreg.analysis.engine import Engine, Shifts
from jackreg.analysis.fit import Fit
from jackreg.analysis.inference import Inference, check_ddof, describe_delete_d
from jackreg.analysis.notes import description_of
from jackreg.analysis.outcome import (
    DeletedValues,
    Outcome,
    count_of,
    degenerate_cautions,
    mark_degenerate,
)
from jackreg.analysis.subset_inference import plan_subsets, subset_cautions
from jackreg.core.arrays import EPS, Array, root_of, squares, triangle
from jackreg.core.deletions import (
    balanced_offsets,
    balanced_root,
    delete_one_root,
    weighted_offsets,
    weighted_root,
)
from jackreg.core.distribution import Distribution
from jackreg.core.linear.adjusted import Adjustment
from jackreg.core.subsets.scheme import Subsets
from jackreg.inputs.options import ADJUSTED, DELETE_D, Method

#: Values of the function that differ by this share of themselves differ by rounding alone.
_ROUNDING = 4 * EPS


class _Jackknife(NamedTuple):
    """One jackknife of the function: a root of its covariance, and its bias."""

    root: Array
    bias: Array


class _BySubsets(NamedTuple):
    jackknife: _Jackknife
    exact: bool
    mc_error: float
    third_moment: Array
    description: str
    cautions: list[str]


@dataclass(kw_only=True)
class FunctionOutcome(Outcome):
    """The jackknife of a function.

    Attributes
    ----------
    gradient : values x coordinates
    delta_errors : the delta method's standard errors, from the usual covariance
    copies : how many identical units each pseudo-value stands for, unless that is always 1
    offsets : for each kind of pseudo-value, those less the estimate
    comparison : for each jackknife, its corrected estimate and its standard error
    center : the value that the deletions recompute, where that may differ from `params`
    """

    gradient: Array
    delta_errors: Array
    offsets: dict[str, Array]
    comparison: dict[str, tuple[Array, Array]]
    leverage: Array | None = None
    copies: Array | None = None
    exact: bool = True
    mc_error: float = 0.0
    printed_third_moment: Array | None = None
    center: Array | None = None


def function_shifts(deleted: Array, value: Array) -> Array:
    """How each deletion moves the function, and zero where that is rounding error alone."""
    return mark_degenerate(deleted - value, _ROUNDING * np.abs(value))


def estimable_params(engine: Engine[Fit]) -> Array:
    return np.where(engine.fit.solution.estimable.is_aliased(), np.nan, engine.fit.center)


def deleted_values(engine: Engine[Fit], method: Method, function: Function, moves: Shifts) -> Array:
    return function(
        engine.fit.center + moves.values, lambda i: f"without {method.noun} {moves.index[i]}"
    )


def gradient_of(engine: Engine[Fit], function: Function) -> Array:
    widths = np.sqrt(squares(engine.fit.usual_root.T))
    return function.gradient(estimable_params(engine), engine.fit.solution.basis, widths)


def fits_exactly(engine: Engine[Fit]) -> bool:
    return engine.fit.has_working_design and engine.fit.working("nonlinear").solution.is_exact


def jackknife_function(engine: Engine[Fit], method: Method, function: Function) -> FunctionOutcome:
    usual, moves = engine.fit.usual_root, engine.shifts(method)
    deleted = deleted_values(engine, method, function, moves)
    shifts, gradient = function_shifts(deleted, function.value), gradient_of(engine, function)

    offsets = {"balanced": balanced_offsets(shifts, moves.copies)}
    bias = -np.average(offsets["balanced"], axis=0, weights=moves.copies)
    jackknives = {"balanced": _Jackknife(balanced_root(shifts, moves.copies, method.center), bias)}
    leverage = None
    if engine.fit.has_working_design and method.groups is None:
        one_minus_w = engine.fit.working("nonlinear").effects().one_minus_w[moves.kept]
        leverage, weighted = 1 - one_minus_w, weighted_offsets(shifts, one_minus_w, moves.copies)
        count = round(moves.copies.sum())
        ddof = check_ddof(method, count, min(engine.fit.solution.parameters, count - 1))
        offsets["weighted"] = weighted
        jackknives["weighted"] = _Jackknife(
            weighted_root(weighted, ddof, moves.copies),
            -np.average(weighted, axis=0, weights=moves.copies),
        )

    name, subsets = method.pseudovalue_kind, None
    if method.cov_type == DELETE_D:
        name = f"delete-{method.d}"
        if engine.fit.deletes_subsets:
            subsets = _by_subsets(engine, method, function, gradient)
        else:
            subsets = _by_single_refits(engine, method, function, moves, shifts, one_minus_w)
        jackknives[name], text = subsets.jackknife, subsets.description
        distribution = Distribution.from_root(subsets.jackknife.root, engine.fit.df_resid)
    else:
        if method.cov_type == ADJUSTED:
            root = triangle(shifts * np.sqrt(moves.copies)[:, None])
            name, jackknives["adjusted"] = "adjusted", _Jackknife(root, bias)
        linear = engine.inference_with_t(method)
        distribution = _as_a_contrast(linear, gradient, jackknives[name].root)
        text = linear.description
    if fits_exactly(engine):
        distribution = replace(distribution, root=0 * distribution.root)

    pseudovalues = function.value + offsets[method.pseudovalue_kind]
    cautions = degenerate_cautions(distribution, function.labels, "no deletion changes it")
    return FunctionOutcome(
        params=function.value,
        distribution=distribution,
        labels=function.labels,
        title="Jackknife of a Function",
        heading=[("Covariance Type", method.cov_type), count_of(method.noun, moves.copies.sum())],
        description=text,
        notes=["The delta method uses the model's usual covariance."],
        cautions=cautions + (subsets.cautions if subsets else []),
        deleted=DeletedValues(deleted, moves.index, pseudovalues, jackknives[name].bias),
        gradient=gradient,
        delta_errors=np.sqrt(squares(gradient @ usual.T)),
        offsets=offsets,
        comparison={
            key: (function.value - own.bias, np.sqrt(squares(own.root.T)))
            for key, own in jackknives.items()
        },
        leverage=leverage,
        copies=moves.copies if np.any(moves.copies != 1) else None,
        exact=subsets.exact if subsets else True,
        mc_error=subsets.mc_error if subsets else 0.0,
        printed_third_moment=subsets.third_moment if subsets else None,
    )


def _as_a_contrast(linear: Inference, gradient: Array, root: Array) -> Distribution:
    """Refer the function to the distribution that its gradient has as a contrast."""
    distribution = Distribution.from_root(root, linear.distribution.df)
    if (adjustment := linear.distribution.adjustment) is None:
        return distribution
    known = adjustment.separately(gradient)
    return replace(distribution, adjustment=Adjustment([], len(root), known=known))


def _by_single_refits(
    engine: Engine[Fit],
    method: Method,
    function: Function,
    moves: Shifts,
    shifts: Array,
    one_minus_w: Array,
) -> _BySubsets:
    """Wu's delete-1 jackknife, in which k = n - p and a row's weight is (1 - w) / k."""
    if method.scaling == "internal":
        k = engine.fit.df_resid
        scaled = engine.fit.center + k**0.5 * moves.values
        values = function(scaled, lambda i: f"without row {moves.index[i]}")
        shifts, one_minus_w = function_shifts(values, function.value), one_minus_w / k
    weights = moves.copies * one_minus_w
    notes = describe_delete_d(1, round(moves.copies.sum()), True, 0.0, engine.fit.df_resid)
    return _BySubsets(
        _Jackknife(delete_one_root(shifts, one_minus_w, moves.copies), weights @ shifts),
        exact=True,
        mc_error=0.0,
        third_moment=weights @ shifts**3,
        description=f"{description_of(notes)} The scaling is {method.scaling}.",
        cautions=[],
    )


def _by_subsets(
    engine: Engine[Fit], method: Method, function: Function, gradient: Array
) -> _BySubsets:
    scheme = plan_subsets(engine.fit.closed_form(DELETE_D), method, linear=False)
    start, units = estimable_params(engine), engine.fit.unit_labels(None)
    # Shao's factor k scales the squared changes of the function, or else those of its argument.
    inner, outer = (
        (scheme.factor**0.5, 1.0) if method.scaling == "internal" else (1.0, scheme.factor)
    )

    def shift(batch: Subsets) -> Array:
        rows = start + inner * batch.steps @ engine.fit.solution.basis.T
        values = function(rows, lambda i: f"without {units.naming(batch.deleted[i])}")
        return values - function.value

    slope = np.nan_to_num(gradient)
    scheme, moments = scheme.moments(shift, slope)
    mean = moments.first
    if not scheme.exact:
        # The steps' true mean is zero, so taking off the linear term only removes sampling noise.
        mean = mean - inner * slope @ moments.step
    notes = describe_delete_d(
        scheme.d, scheme.size, scheme.exact, moments.mc_error, engine.fit.df_resid
    )
    return _BySubsets(
        _Jackknife(root_of(outer * moments.second), outer * mean),
        scheme.exact,
        moments.mc_error,
        outer * moments.third,
        f"{description_of(notes)} The scaling is {method.scaling}.",
        subset_cautions(scheme, engine.fit.naming(method)),
    )
