"""The weighted delete-d jackknife of the coefficients, subset by subset."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jackreg.aliases import Matrix, Vector
from jackreg.core.arrays import Array, Ints
from jackreg.core.deletions import third_moment
from jackreg.engine.covariances import infer_delete_d
from jackreg.engine.jackknife import Engine
from jackreg.engine.model_fit import ModelFit
from jackreg.engine.working_design import WorkingDesign
from jackreg.errors import JackknifeError
from jackreg.inputs.options import Method
from jackreg.loader import saved_as
from jackreg.progress import watch_members
from jackreg.report.plotting import Plotted, units_of_delete_d
from jackreg.results.estimate import Estimate
from jackreg.results.outcome import Outcome
from jackreg.results.plotted import DeletionPlot

#: Tables by subset hold at most this many numbers, which is a few gigabytes.
_MAX_LISTED = 3 * 10**8
#: The most numbers that a pass over all subsets, or over sampled ones, may visit.
_MAX_VISITED, _MAX_SAMPLED = 10**9, 10**11


class _Listed(NamedTuple):
    weights: Array
    shifts: Array


@watch_members
@saved_as("DeleteD")
class DeleteD(Estimate, DeletionPlot):
    """Wu's weighted delete-d jackknife, as `JackknifeResults.delete_d` returns it.

    `params` is the least-squares estimate. Its standard errors come from deleting subsets of d
    rows, each weighted by how much information the other rows hold. The tables by subset are built
    on first use, and one that would take more than a few gigabytes is an error.

    Attributes
    ----------
    d : int
        The number of rows deleted at a time.
    exact : bool
        Whether all subsets were used, and not a random sample of them.
    n_resamples : int
        The number of subsets used.
    mc_error : float
        The largest error that drawing only some subsets leaves in a standard error, as a share of
        that standard error. It is 0 if `exact`.
    """

    def __init__(self, engine: Engine[ModelFit], design: WorkingDesign, method: Method) -> None:
        inference, scheme, error = infer_delete_d(design, method, engine.fit.naming(method))
        self._scheme, self._counted = scheme, engine.fit.counted
        self.d, self.exact, self.n_resamples = scheme.d, scheme.exact, scheme.size
        self.mc_error = np.float64(error)
        outcome = Outcome(
            params=engine.fit.center,
            distribution=inference.distribution,
            labels=engine.fit.labels,
            sample=engine.fit.facts(None),
            usual_errors=engine.fit.usual_errors(),
            title=f"Weighted Delete-{self.d} Jackknife",
            heading=[
                ("No. Observations", f"{len(scheme.q):,}"),
                ("Rows deleted (d)", f"{self.d:,}"),
                ("Subsets", f"{self.n_resamples:,} ({'all' if self.exact else 'sampled'})"),
                ("Monte Carlo error", f"{error:.2%}"),
            ],
            description=inference.description,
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
        """The deleted rows, as an array with a line of d positions for each subset.

        Positions count from 0 among the model's rows, and are not the labels of the data.
        """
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
        """The weight of each subset, in an array that sums to 1.

        Notes
        -----
        If all subsets are used, a weight is proportional to the determinant of ``X'X`` over the
        rows that are kept. Otherwise subsets are drawn with those probabilities, and then count
        equally.
        """
        return self._listed.weights.copy()

    @property
    def params_deleted(self) -> Matrix:
        """The estimate without each subset, with a row per subset and a column per coefficient.

        The rows are in the order of `subsets`. A subset of weight zero leaves too little to
        estimate from, and has NaN.
        """
        return self._labels.table(self._params + self._listed.shifts, None)

    @property
    def pseudovalues(self) -> Matrix:
        """Shao's pseudo-values, with a row per subset and a column per coefficient.

        Here it is an attribute, although other results have a method of this name.

        Notes
        -----
        With the estimate b and the estimate ``b_s`` without subset s, it is ``b - k (b_s - b)``.
        The factor is ``k = (n - d - p + 1) / d``, for n rows and p estimable coefficients.
        """
        return self._labels.table(self._params - self._scheme.factor * self._listed.shifts, None)

    def _plotted(self, table: Any) -> Plotted:
        return Plotted(self._labels.names, units_of_delete_d(self))

    def _where_estimable(self, values: Array | float) -> Vector:
        """A value for each coefficient, and NaN for one that has no standard error."""
        return self._labels.vector(np.where(np.isnan(self._distribution.errors()), np.nan, values))

    @property
    def bias(self) -> Vector:
        """The estimated bias of each coefficient, which is zero.

        The weighted mean of the estimates without each subset is exactly `params`. For the bias of
        a function of the coefficients, use `JackknifeResults.nonlinear`.
        """
        return self._where_estimable(0.0)

    @property
    def params_jackknife(self) -> Vector:
        """The estimate corrected for bias, which equals `params` because `bias` is zero."""
        return self.params - self.bias

    @property
    def third_moment(self) -> Vector:
        """An estimate of each coefficient's third central moment, which measures its skewness.

        It is the same for every d.

        Notes
        -----
        It is ``sum((Q_i - mean(Q))^3) / n^3``, over the weighted pseudo-values Q of the n rows.
        """
        q, resid = self._scheme.q, self._scheme.resid
        offsets = len(q) * resid[:, None] * (q @ self._distribution.estimable.basis.T)
        return self._where_estimable(third_moment(offsets))

    @property
    def third_moment_printed(self) -> Vector:
        """Each coefficient's third central moment, by the formula that Shao (1986) prints.

        It can have the wrong sign, so prefer `third_moment`.

        Notes
        -----
        It is ``k sum(W_s (b_s - b)^3)``, where W is `weights`, and the other symbols are those of
        `pseudovalues`.
        """
        return self._where_estimable(self._printed_third_moment)

    @cached_property
    def _printed_third_moment(self) -> Array:
        self._check_size(self.d * len(self._params), _MAX_VISITED if self.exact else _MAX_SAMPLED)
        basis = self._distribution.estimable.basis
        moments = self._scheme.moments(lambda batch: batch.steps @ basis.T, basis)[1]
        return self._scheme.factor * moments.third
