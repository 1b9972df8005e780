"""The full fit of a non-linear least-squares model, and all that can be wrong with it."""

from dataclasses import replace

import numpy as np

from jackreg.core.arrays import Array, squares
from jackreg.core.nls.curve import Curve
from jackreg.core.nls.minimum import Minimum, Sample
from jackreg.errors import JackknifeError
from jackreg.inputs.labels import Labels
from jackreg.models.nls.inputs import CurveModel

#: A column of the user's Jacobian is wrong if a difference of f is off by this share of it.
_WRONG_DERIVATIVE = 1e-3
#: The difference itself may be off by this many times its estimated error.
_ERROR_MARGIN = 10
#: Fitted values that move by these shares of the residuals and of themselves have really moved.
_OF_RESIDUALS, _OF_VALUES = 1e-3, 1e-9


def full_fit(model: CurveModel) -> tuple[Curve, Minimum]:
    """The minimum, and the curve with the widths for its derivatives there."""
    data, root = model.data, np.sqrt(model.data.weights)
    _check_finite(model, model.call(data.x, model.start), "f", model.start)
    if model.jac is not None:
        model.call(data.x, model.start, derivatives=True)
    curve = model.curve().tuned(model.start, root)
    _check_finite(model, curve.jacobian(model.start), "The derivative of f", model.start)
    found = Sample(curve, data.y, root).best_from(model.start)
    if not found.converged and np.isfinite(curve.values(found.params)[data.counted]).all():
        # Widths that suit the start may have been too crude for the last part of the way.
        curve = curve.tuned(found.params, root)
        found = Sample(curve, data.y, root).best_from(found.params)
    curve = curve.tuned(found.params, root)
    jacobian = curve.jacobian(found.params)
    _check_finite(model, jacobian, "The derivative of f", found.params)
    if model.jac is not None:
        _check_derivatives(model, curve, found.params, jacobian)
    _check_rank(model, curve.null_vectors((jacobian * root[:, None])[data.counted]), found.params)
    if not found.converged:
        raise JackknifeError(
            f"The fit has not converged: it stopped at {model.point(found.params)}, which is no "
            "minimum. Try another p0, or give bounds if a parameter runs off to infinity. If f is "
            "computed to a tolerance, tighten that, and if it has a kink or a jump, smooth it."
        )
    return curve, found


def _check_finite(model: CurveModel, values: Array, name: str, params: Array) -> None:
    data = model.data
    bad = ~np.isfinite(values).reshape(len(data.y), -1).all(axis=1) & (data.weights > 0)
    if bad.any():
        raise JackknifeError(
            f"{name} is NaN or infinite in {data.naming(bad)} at {model.point(params)}. Choose "
            "another p0, or give bounds that keep the parameters where f is defined."
        )


def _check_derivatives(model: CurveModel, curve: Curve, params: Array, given: Array) -> None:
    root, rows = np.sqrt(model.data.weights), model.data.counted
    differenced = replace(curve, derivatives=None).tuned(params, root)
    expected = (differenced.jacobian(params) * root[:, None])[rows]
    gaps = squares(((given * root[:, None])[rows] - expected).T)
    allowed = _WRONG_DERIVATIVE + _ERROR_MARGIN * differenced.error
    if (wrong := gaps > allowed**2 * squares(expected.T)).any():
        raise JackknifeError(
            f"jac is not the derivative of f in {Labels(model.names, False).naming(wrong)}, at "
            f"{model.point(params)}. Correct it, or leave it out to have f differenced."
        )


def _check_rank(model: CurveModel, null: Array, params: Array) -> None:
    if len(null):
        involved = Labels(model.names, False).naming(np.asarray(null.any(axis=0)))
        raise JackknifeError(
            f"The Jacobian is rank-deficient at {model.point(params)}, so the data do not "
            f"determine {involved} there. Remove a redundant parameter from f. If the fit has run "
            "off to where f is flat, try another p0 or give bounds."
        )


def takes_other_rows(model: CurveModel, params: Array) -> bool:
    """Whether f works on an xdata of another length."""
    try:
        model.call(model.data.without_last_row(), params)
    except JackknifeError:
        return False
    return True


def function_cautions(model: CurveModel, params: Array, fitted: Array) -> list[str]:
    """Warnings of an f that is more than a function of each row's own predictors."""
    data, cautions = model.data, []
    if model.writes_to_x():
        cautions.append(
            "f or jac writes to its argument x. Each call gets a new copy, so the fit is that of "
            "the data as given. Write x = x - 1 in place of x -= 1, for example."
        )
    if not takes_other_rows(model, params):
        cautions.append(
            f"f works on {len(data.y):,} rows alone, so it seems to use an array of fixed length "
            "from outside. The refits keep its rows in place, but predict cannot take new rows. "
            "Pass that array in xdata."
        )
        return cautions
    rows = data.counted[data.counted < len(data.y) - 1]
    moves = np.abs(model.call(data.without_last_row(), params) - fitted[:-1])[rows]
    resid = np.median(np.abs(data.y - fitted)[rows])
    if np.any(moves > _OF_RESIDUALS * resid + _OF_VALUES * np.abs(fitted[rows]).max()):
        cautions.append(
            "The value of f in one row depends on the other rows of x, as x.mean() would make it. "
            "The refits always give f all the rows, and so hold that part still, but predict on "
            "new rows would not. Compute it once, outside f."
        )
    return cautions
