"""True deletions, weighted by a working design.

The deletions have the coordinates of the engine, and the working design has its own. Every
covariance stays in the former, and `mapping` takes a contrast to the latter.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jackreg.core.arrays import Array, Ints, squares
from jackreg.core.deletions import Deletions, delete_one_root, weighted_offsets, weighted_root
from jackreg.core.distribution import Distribution
from jackreg.core.linear.influence import RefittedEffects
from jackreg.core.linear.least_squares import Solution
from jackreg.core.robust import unit_scores
from jackreg.engine.covariances import (
    Inference,
    Naming,
    Review,
    check_ddof,
    describe_delete_d,
    describe_weighted,
    finish,
)
from jackreg.engine.working_design import WorkingDesign
from jackreg.inputs.groups import Groups
from jackreg.inputs.options import WEIGHTED, Method

#: The other groups hold nothing of a direction if they keep less than this share of its length.
_NOTHING_LEFT = 1e-6


def contrast_mapping(solution: Solution, design: WorkingDesign) -> Array:
    """Takes a contrast's coordinates in `solution` to those in the working design.

    Its transpose takes a step the other way.
    """
    return solution.factor @ design.solution.basis


@dataclass(frozen=True)
class WorkingRefits:
    """The refits of a method's units, with the working design of their fit.

    Attributes
    ----------
    solution : gives the coordinates of the refits
    center : the estimate from which their steps count
    """

    deletions: Deletions
    review: Review
    method: Method
    design: WorkingDesign
    solution: Solution
    center: Array

    @cached_property
    def _mapping(self) -> Array:
        return contrast_mapping(self.solution, self.design)

    def _in_working(self, steps: Array) -> Array:
        return steps @ (self.design.solution.factor @ self.solution.basis).T

    @property
    def _every(self) -> Ints:
        return np.arange(len(self.deletions.steps))

    # Influence and pseudo-values.

    def effects(self, scale: float | None) -> RefittedEffects:
        """What each row does to the fit. `scale` is the variance of R, if the model fixes it."""
        deletions = self.deletions
        return RefittedEffects.from_working(
            self.design.effects(), deletions, self._in_working(deletions.steps), scale
        )

    def weighted_steps(self) -> Array:
        """Q - b in coordinates: finite even where a deletion has no estimate.

        A row's step is damped by 1 - w, and a group's by its matrix I - Q_g'Q_g.
        """
        deletions, groups = self.deletions, self.method.groups
        if groups is None:
            one_minus_w = self.design.effects().one_minus_w
            return weighted_offsets(deletions.steps, one_minus_w, deletions.copies)
        q, steps = self.design.orthonormal_rows(), self._in_working(deletions.steps)
        own = unit_scores(q, self._fitted_moves(q, steps, groups), groups.codes)
        return len(steps) * (own - steps) @ self._mapping.T

    def _fitted_moves(self, q: Array, steps: Array, groups: Groups) -> Array:
        """How each row's fitted value in the working design moves when its group is deleted."""
        return np.asarray(np.einsum("ij,ij->i", q, steps[groups.codes]))

    def weighted_offsets(self) -> Array:
        """Q - b, and NaN where it does not exist."""
        estimable, groups = self.deletions.estimable, self.method.groups
        offsets = estimable.blank(self.weighted_steps() @ self.solution.basis.T, self._every)
        if groups is None or not self.deletions.failures:
            return offsets
        # A group's matrix spreads an infinite move over more coefficients than the move has.
        q, working = self.design.orthonormal_rows(), self.design.solution.estimable
        for group in self.deletions.failures:
            lost = self._in_working(estimable.lost[estimable.owners == group])
            lost, own = lost / np.sqrt(squares(lost))[:, None], q[groups.codes == group]
            left = lost - lost @ own.T @ own
            lengths = np.sqrt(squares(left))
            spread = (left / np.maximum(lengths, _NOTHING_LEFT)[:, None])[lengths > _NOTHING_LEFT]
            offsets[group, working.affected(spread)] = np.nan
        return offsets

    # Covariances.

    def infer(self, naming: Naming) -> Inference:
        """Hinkley's or Wu's covariance."""
        deletions, one_minus_w = self.deletions, self.design.effects().one_minus_w
        copies, rank = deletions.copies_of(self._every), self.solution.parameters
        count = round(copies.sum())
        if self.method.cov_type == WEIGHTED:
            ddof = check_ddof(self.method, count, rank)
            offsets = weighted_offsets(deletions.steps, one_minus_w, copies)
            root, notes = (
                weighted_root(offsets, ddof, copies),
                describe_weighted(ddof, count - rank),
            )
        else:
            root = delete_one_root(deletions.steps, one_minus_w, copies)
            notes = describe_delete_d(1, count, True, 0.0, count - rank)
        inference = Inference(
            Distribution(root, deletions.estimable, float(count - rank), self.review.floor),
            self.solution.basis @ ((copies * one_minus_w) @ deletions.steps),
            notes,
        )
        estimable, failures = deletions.estimable, deletions.failures
        return finish(inference, estimable, self.method, naming, failures, self.review)
