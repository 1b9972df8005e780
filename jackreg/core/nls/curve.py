"""A curve that is non-linear in its parameters: its values, its Jacobian, and that one's rank."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from jackreg.core.arrays import EPS, Array, Ints, squares, triangle
from jackreg.core.linear.high_leverage import HEAVY

#: The first width of a central difference, as a share of the parameter: about EPS^(1/3).
_FIRST_WIDTH = 6e-6
#: The search for a width ends at a derivative with this relative error.
_ACCURATE = 1e-9
#: A derivative with a larger error says nothing of its width.
_MEANINGLESS = 1e-2
#: A width is changed by factors of ten, this often downwards and upwards. A parameter that is zero
#: but for rounding has far to go up.
_NARROWINGS, _WIDENINGS = 8, 24
#: A parameter's bounds must leave room for this many widths.
_WIDTHS_IN_BOUNDS = 8
#: The search turns back once the error is this many times the least that it has seen.
_PAST_THE_BEST = 30
#: A singular value is zero within this many times the error of the derivatives, which is never
#: taken to be below the second figure.
_RANK_MARGIN, _LEAST_ERROR = 10, 1e-13
#: An entry of a null vector counts from this many times the limit of a zero singular value.
_INVOLVED = 100
#: However poor the derivatives, an entry of this size counts.
_SURELY_INVOLVED = 1e-3


@dataclass(frozen=True)
class Curve:
    """The fitted values of every row, as a function of the parameters.

    Attributes
    ----------
    values : NaN where the parameters are outside the function's domain
    derivatives : rows x parameters, if the user gave them
    widths : of each parameter's central difference, as `tuned` chooses them; zero until then
    error : the relative error of the worst column of the Jacobian
    """

    values: Callable[[Array], Array]
    derivatives: Callable[[Array], Array] | None
    lower: Array
    upper: Array
    widths: Array
    error: float = 0.0

    def contains(self, params: Array) -> bool:
        return bool(((params >= self.lower) & (params <= self.upper)).all())

    def jacobian(self, params: Array) -> Array:
        if self.derivatives is not None:
            return self.derivatives(params)
        return np.array([self._slope(params, j, width) for j, width in enumerate(self.widths)]).T

    def _slope(self, params: Array, j: int, width: float) -> Array:
        """A difference of the second order, which stays within the bounds."""

        def at(value: float) -> Array:
            moved = params.copy()
            moved[j] = value
            return self.values(moved)

        own, lower, upper = params[j], self.lower[j], self.upper[j]
        width = min(width, (upper - lower) / 4)
        below, above = own - width, own + width
        if lower <= below and above <= upper:
            return np.asarray((at(above) - at(below)) / (above - below))
        step = (above if below < lower else below) - own
        here = at(own)
        return np.asarray((4 * (at(own + step) - here) - (at(own + 2 * step) - here)) / (2 * step))

    def tuned(self, params: Array, root_weights: Array) -> "Curve":
        """The same curve, with the widths that give the best derivatives near `params`.

        A share of the parameter is far too wide for the place of a narrow peak, and far too narrow
        for a parameter that is nearly zero.
        """
        if self.derivatives is not None:
            return self
        rounding = EPS * _length(self.values(params), root_weights)
        best = [self._best_width(params, j, root_weights, rounding) for j in range(len(params))]
        widths, errors = np.transpose(best)
        return replace(self, widths=widths, error=float(errors.max()))

    def _best_width(
        self, params: Array, j: int, root_weights: Array, rounding: float
    ) -> tuple[float, float]:
        def error_of(width: float) -> float:
            slope = self._slope(params, j, width)
            gap = _length(self._slope(params, j, 2 * width) - slope, root_weights)
            length = _length(slope, root_weights)
            return np.inf if length == 0 else (gap + rounding / width) / length

        # The search starts from a share of the parameter, or from the width that it had before.
        starts = [
            _FIRST_WIDTH * (abs(params[j]) or 1),
            *([self.widths[j]] if self.widths[j] else []),
        ]
        errors = np.nan_to_num([error_of(width) for width in starts], nan=np.inf, posinf=np.inf)
        first = starts[int(errors.argmin())]
        best, least = first, errors.min()
        for factor, count in ((0.1, _NARROWINGS), (10.0, _WIDENINGS)):
            for width in first * factor ** np.arange(1, count + 1):
                too_wide = factor > 1 and _WIDTHS_IN_BOUNDS * width > self.upper[j] - self.lower[j]
                if least <= _ACCURATE or too_wide:
                    break
                error = error_of(width)
                if error < least:
                    best, least = width, error
                elif least < _MEANINGLESS and not error < _PAST_THE_BEST * least:
                    break
        return (best, least) if least < _MEANINGLESS else (first, 0.0)

    def null_vectors(self, jacobian: Array) -> Array:
        """The moves of the parameters that change none of these rows, with exact zeros.

        They are in echelon form. The rank is judged by the accuracy of the derivatives.
        """
        lengths = np.sqrt(squares(jacobian.T))
        lengths[lengths == 0] = 1
        count = len(lengths)
        square = np.vstack([triangle(jacobian / lengths), np.zeros((count, count))])[:count]
        _, values, vectors = np.linalg.svd(square)
        limit = _RANK_MARGIN * max(self.error, _LEAST_ERROR)
        if not len(null := vectors[values <= limit]):
            return np.asarray(null)
        echelon = np.linalg.solve(null[:, leading_columns(null)], null)
        echelon[np.abs(echelon) <= min(_INVOLVED * limit, _SURELY_INVOLVED)] = 0
        return np.asarray(echelon / lengths)

    def with_exact_rank(self, jacobian: Array, codes: Ints, leverage: Array) -> Array:
        """The Jacobian, less the error of differencing that would hide a deletion's lost rank."""
        heavy = np.flatnonzero(np.bincount(codes, leverage) > HEAVY).tolist()
        lengths = np.sqrt(squares(jacobian.T))
        nulls = {unit: self.null_vectors(jacobian[codes != unit]) * lengths for unit in heavy}
        owners = [unit for unit in heavy if len(nulls[unit])]
        if not owners:
            return jacobian
        scaled = jacobian / lengths
        for unit in [None, *owners]:
            rows = ~np.isin(codes, owners) if unit is None else codes == unit
            if others := [nulls[owner] for owner in owners if owner != unit]:
                null = np.vstack(others)
                scaled[rows] -= scaled[rows] @ null.T @ np.linalg.pinv(null).T
        # A derivative of zero is exact already.
        return np.where(jacobian == 0, 0, scaled * lengths)


def leading_columns(null: Array) -> Ints:
    """A parameter for each null vector, which when held still leaves the others determined."""
    return np.asarray(linalg.qr(null, mode="r", pivoting=True)[1][: len(null)])


def _length(values: Array, root_weights: Array) -> float:
    return float(np.sqrt(squares(np.where(root_weights > 0, values, 0) * root_weights)))
