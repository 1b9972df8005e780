"""The deletions of two-stage least squares, in which both stages are fitted again.

Q is the instruments' orthonormal basis, and F = Q P that of the fitted regressors. In F's
coordinates the regressors are F + V C, where V holds the first stage's residuals. The structural
residuals are u = Q s + e, with e orthogonal to Q. A star marks rows that are inflated for absorbed
effects, and changes nothing if there are none. Without unit g, the first stage of V and of e has
the coefficients -D_V and -D_e, for

    (I - Q_g'Q*_g) [D_V, D_e] = [T_V, T_e] = Q_g'[V*_g, e*_g]

and the step of the second stage solves

    (I - F_g'F*_g - P'T_V C - C'T_V'P + C'T_V'D_V C) step = -F_g'u*_g - C'T_V'(s - D_e)

Both matrices are the identity less a product of few rows, so a small unit has a small system.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jackreg.core.absorbed.inflation import Inflated
from jackreg.core.absorbed.units import AbsorbedUnits
from jackreg.core.arrays import WORKSPACE, Array, Ints, Mask, spans
from jackreg.core.deletions import Deletions
from jackreg.core.iv.two_stage import TwoStage
from jackreg.core.linear.batches import size_classes
from jackreg.core.linear.units import Units
from jackreg.core.refits.problem import Refit
from jackreg.progress import progress_bar

UNIDENTIFIED = "a loss of identification"

#: A system whose least eigenvalue is below this, or this share of its largest, loses too much.
_LEAST_LEFT = 1e-4
#: If the squared eigenvalues of what a unit holds sum to less than this, no more need be known.
_PLAINLY_LIGHT = 0.9


def _transposed(stack: Array) -> Array:
    return stack.swapaxes(1, 2)


def _solve_downdated(left: Array, right: Array, target: Array) -> tuple[Array, Mask]:
    """For each unit, solve (I - left'right) x = target, and say whether x can be trusted.

    left'right is symmetric. With fewer rows than columns, Woodbury's identity is used.
    """
    few_rows = left.shape[1] < left.shape[2]
    held = right @ _transposed(left) if few_rows else _transposed(left) @ right
    clear = np.einsum("gij,gji->g", held, held) < _PLAINLY_LIGHT
    identity = np.eye(held.shape[1])
    system = identity - held
    if not clear.all():
        values = np.linalg.eigvals(system[~clear]).real
        clear[~clear] = values.min(axis=1) >= _LEAST_LEFT * np.maximum(values.max(axis=1), 1)
        system[~clear] = identity
    if not few_rows:
        return np.linalg.solve(system, target), clear
    return target + _transposed(left) @ np.linalg.solve(system, right @ target), clear


def _stacked(*parts: Array) -> Array:
    """Join the rows of each unit. The first part has a unit's own, and others may be shared."""
    count = len(parts[0])
    return np.concatenate(
        [np.broadcast_to(part, (count, *part.shape[-2:])) for part in parts if part.size], axis=1
    )


class _Update(NamedTuple):
    """The terms of the formulas above.

    Attributes
    ----------
    columns : rows x [Q, V, e]
    fitted, loadings, unexplained : P, C and s. V is scaled so that C has orthonormal rows.
    """

    columns: Array
    fitted: Array
    loadings: Array
    unexplained: Array

    @classmethod
    def of(cls, fit: TwoStage) -> "_Update":
        q, (f, resid) = fit.first[0].projected.q, fit.second.projected
        loadings, scale = np.linalg.qr(fit.solution.basis[fit.endogenous].T)
        s = resid @ q
        columns = np.column_stack([q, fit.first_resid @ scale.T, resid - q @ s])
        return cls(columns, q.T @ f, loadings.T, s)

    def steps(
        self, own: Array, inflated: Array, first_lost: Array, lost: Array
    ) -> tuple[Array, Mask]:
        """The step of each unit of a batch, and whether it can be trusted.

        `first_lost` and `lost` are orthonormal directions that each stage is known to lose. They
        are put back into its matrix, and the step then has no part along them.
        """
        p, c, s = self.fitted, self.loadings, self.unexplained
        q, q_star = own[:, :, : len(p)], inflated[:, :, : len(p)]
        t = _transposed(q) @ inflated[:, :, len(p) :]
        d, first_clear = _solve_downdated(_stacked(q, first_lost), _stacked(q_star, -first_lost), t)

        t_v, d_v, d_e = _transposed(t[:, :, :-1]), d[:, :, :-1], d[:, :, -1:]
        f, cross = q @ p, t_v @ p
        u_star = q_star @ s[:, None] + inflated[:, :, -1:]
        steps, clear = _solve_downdated(
            _stacked(f, c, cross, lost),
            _stacked(f if inflated is own else q_star @ p, cross - t_v @ d_v @ c, c, -lost),
            -_transposed(f) @ u_star - c.T @ (t_v @ (s[:, None] - d_e)),
        )
        return steps[:, :, 0], first_clear & clear


def _batches(units: Units, codes: Ints | None, columns: Array) -> Iterator[Inflated]:
    if isinstance(units, AbsorbedUnits):
        yield from units.inflate(columns)
        return
    width = columns.shape[1]
    for sized in size_classes(np.arange(len(columns)) if codes is None else codes):
        for span in spans(len(sized.units), WORKSPACE // (width * (sized.longest + width))):
            rows, real = sized.padded(span)
            own = columns.take(rows, axis=0)
            own[~real] = 0
            yield Inflated(sized.units[span], rows, real, own, own)


class _Doubtful(NamedTuple):
    """A unit that holds nearly all of some direction: its rows, and its batch of one."""

    unit: int
    members: Ints
    own: Array
    inflated: Array


def delete_units(fit: TwoStage, codes: Ints | None, first: Units, second: Units) -> Deletions:
    """Delete each group in `codes`, or each row.

    `first` and `second` are those units in the first stage and in the working design.
    """
    update, solution, doubtful = _Update.of(fit), fit.solution, []
    steps, none_lost = np.zeros((second.count, solution.rank)), np.zeros((0, 0))
    for batch in _batches(second, codes, update.columns):
        steps[batch.units], clear = update.steps(
            batch.columns, batch.inflated, none_lost, none_lost
        )
        for i in np.flatnonzero(~clear):
            real = batch.real[i]
            own, inflated = batch.columns[i, real][None], batch.inflated[i, real][None]
            doubtful.append(_Doubtful(int(batch.units[i]), batch.rows[i, real], own, inflated))
    if not doubtful:
        return Deletions(steps, solution.estimable)

    refits = _resolve(fit, update, sorted(doubtful, key=lambda each: each.unit), first, second)
    for unit, refit in refits.items():
        steps[unit] = refit.step
    estimable = solution.estimable.losing(
        np.vstack([each.lost for each in refits.values()]),
        np.repeat(list(refits), [len(each.lost) for each in refits.values()]),
        np.vstack([_null_of(each, len(solution.params)) for each in refits.values()]),
    )
    troubles = {
        unit: UNIDENTIFIED
        for unit, each in refits.items()
        if fit.moves_endogenous(each.lost, each.null)
    }
    return Deletions(steps, estimable, troubles=troubles)


def _null_of(refit: Refit, width: int) -> Array:
    return np.zeros((len(refit.lost), width)) if refit.null is None else refit.null


def _resolve(
    fit: TwoStage, update: _Update, doubtful: list[_Doubtful], first: Units, second: Units
) -> dict[int, Refit]:
    """Update again where lost instruments or exogenous regressors explain the doubt; else refit.

    So a dummy for each group costs no refit for each group.
    """
    first_lost = {each.unit: each.lost for each in first.heavy}
    exogenous_lost = {
        each.unit: (each.lost, each.null)
        for each in second.heavy
        if not fit.moves_endogenous(each.lost, each.null)
    }
    nothing, refits = np.zeros((0, fit.solution.rank)), {}
    with progress_bar(len(doubtful), "refit") as bar:
        for unit, members, own, inflated in doubtful:
            lost, null = exogenous_lost.get(unit, (nothing, None))
            steps, clear = update.steps(own, inflated, first_lost.get(unit, nothing), lost)
            refits[unit] = Refit(steps[0], lost, null=null) if clear[0] else fit.refit(members)
            bar.update()
    return refits
