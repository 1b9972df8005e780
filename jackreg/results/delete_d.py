"""The weighted delete-d jackknife of the coefficients, subset by subset."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from jackreg.aliases import Matrix, Vector
from jackreg.analysis.held_model import ModelAnalysis
from jackreg.analysis.outcome import Outcome
from jackreg.analysis.subset_inference import infer_delete_d
from jackreg.analysis.working_design import WorkingDesign
from jackreg.core.arrays import Array, Ints
from jackreg.core.deletions import third_moment
from jackreg.errors import JackknifeError
from jackreg.inputs.options import Method
from jackreg.results.estimate import Estimate
from jackreg.results.plotted import DeletionPlot

#: Tables by subset hold at most this many numbers, which is a few gigabytes.
_MAX_LISTED = 3 * 10**8
#: The most numbers that a pass over all subsets, or over sampled ones, may visit.
_MAX_VISITED, _MAX_SAMPLED = 10**9, 10**11


class _Listed(NamedTuple):
    weights: Array
    shifts: Array


class DeleteD(Estimate, DeletionPlot):
    """Wu's weighted delete-d jackknife. Tables by subset are built on first use.

    Attributes
    ----------
    d : int
        The number of rows deleted at a time.
    exact : bool
        Whether all subsets were used.
    n_resamples : int
        The number of subsets used.
    mc_error : float
        The largest relative Monte Carlo error of a standard error; 0 if `exact`.
    """

    def __init__(self, analysis: ModelAnalysis, design: WorkingDesign, method: Method) -> None:
        inference, scheme, error = infer_delete_d(design, method, analysis.naming(method))
        self._scheme, self._counted = scheme, analysis.counted
        self.d, self.exact, self.n_resamples = scheme.d, scheme.exact, scheme.size
        self.mc_error = np.float64(error)
        outcome = Outcome(
            params=analysis.center,
            distribution=inference.distribution,
            labels=analysis.labels,
            title=f"Weighted Delete-{self.d} Jackknife",
            heading=[
                ("No. Observations", f"{len(scheme.q):,}"),
                ("Rows deleted (d)", f"{self.d:,}"),
                ("Subsets", f"{self.n_resamples:,} ({'all' if self.exact else 'sampled'})"),
                ("Monte Carlo error", f"{error:.2%}"),
            ],
            notes=[inference.description],
            cautions=inference.cautions,
        )
        super().__init__(outcome)

    def _check_size(self, width: int, limit: int) -> None:
        if self.n_resamples * width > limit:
            raise JackknifeError(
                f"Listing {self.n_resamples:,} subsets takes {self.n_resamples * width:,} numbers, "
                f"beyond the limit of {limit:,}. Sample fewer with n_resamples=."
            )

    @property
    def subsets(self) -> Ints:
        """Subsets x d: the positions of the deleted rows among the model's rows."""
        self._check_size(self.d, _MAX_LISTED)
        deleted = np.vstack([batch.deleted for batch in self._scheme.batches()])
        return deleted if self._counted is None else self._counted[deleted]

    @cached_property
    def _listed(self) -> _Listed:
        self._check_size(len(self._params) + 1, _MAX_LISTED)
        weights, steps = zip(*((b.weights, b.steps) for b in self._scheme.batches()), strict=True)
        joined, estimable = np.concatenate(weights), self._distribution.estimable
        shifts = np.vstack(steps) @ estimable.basis.T
        shifts[joined == 0] = shifts[:, estimable.is_aliased()] = np.nan
        return _Listed(joined / (1 if self.exact else len(joined)), shifts)

    @property
    def weights(self) -> Array:
        """The weight of each subset: W_s if enumerated, and equal if drawn. They sum to 1."""
        return self._listed.weights.copy()

    @property
    def params_deleted(self) -> Matrix:
        """Subsets x coefficients: the estimate without each subset; NaN at weight zero."""
        return self._labels.table(self._params + self._listed.shifts, None)

    @property
    def pseudovalues(self) -> Matrix:
        """Subsets x coefficients: Shao's generalised pseudo-values b - k (b_s - b)."""
        return self._labels.table(self._params - self._scheme.factor * self._listed.shifts, None)

    @property
    def bias(self) -> Vector:
        """Zero, since the weighted mean of all b_s is b. `nonlinear` gives that of a function."""
        return self._labels.vector(0 * self._distribution.errors())

    @property
    def params_jackknife(self) -> Vector:
        """The estimate corrected for bias, which is the estimate."""
        return self.params - self.bias

    @property
    def third_moment(self) -> Vector:
        """An estimate of each coefficient's third central moment, the same for every d.

        It is the sum of (Q_i - mean)^3 / n^3 over the weighted pseudo-values Q.
        """
        q, resid = self._scheme.q, self._scheme.resid
        offsets = len(q) * resid[:, None] * (q @ self._distribution.estimable.basis.T)
        return self._labels.vector(third_moment(offsets) + 0 * self._distribution.errors())

    @cached_property
    def third_moment_printed(self) -> Vector:
        """Shao's k sum W_s (b_s - b)^3 for each coefficient, which can have the wrong sign."""
        self._check_size(self.d * len(self._params), _MAX_VISITED if self.exact else _MAX_SAMPLED)
        basis = self._distribution.estimable.basis
        moments = self._scheme.moments(lambda batch: batch.steps @ basis.T, basis)[1]
        return self._labels.vector(
            self._scheme.factor * moments.third + 0 * self._distribution.errors()
        )
