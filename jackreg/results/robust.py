"""Robust fits from pseudo-values (Hinkley, section 4)."""

from __future__ import annotations

from jackreg.aliases import Matrix, Vector
from jackreg.loader import saved_as
from jackreg.progress import watch_members
from jackreg.report.coefficients import Additions
from jackreg.report.tables import Table
from jackreg.results.estimate import KeepsPseudovalues
from jackreg.results.robust_fit import RobustOutcome


@watch_members
@saved_as("RobustEstimate")
class RobustEstimate(KeepsPseudovalues):
    """A robust mean of pseudo-values, as a result's `fit_robust` returns it.

    A *pseudo-value* is one unit's contribution to an estimate, where a unit is a row or a group.
    `params` is their robust mean. `bse` jackknifes the whole procedure, by repeating it without
    each unit, or above 400 units without each of 50 groups of them.

    Attributes
    ----------
    converged : bool
        False if ``iterate=True`` did not settle on the full sample, and otherwise True.
    iterations : int
        The number of steps that ``iterate=True`` took, and otherwise 1.
    """

    def __init__(self, outcome: RobustOutcome) -> None:
        self._pseudovalues, self._plain = outcome.fit.pseudovalues, outcome.plain
        self._index, self._trimmed = outcome.units, outcome.trimmed
        self._winsorized = outcome.winsorized
        self.converged, self.iterations = outcome.fit.converged, outcome.fit.iterations
        super().__init__(outcome)

    @property
    def bse_winsorized(self) -> Vector:
        """The standard error that Hinkley (1977) gives, for comparison with `bse`.

        It treats the pseudo-values as independent, and so ignores the error that they all share. It
        can be far too small.
        """
        return self._labels.vector(self._winsorized)

    @property
    def trimmed(self) -> Matrix:
        """Which pseudo-values were dropped, as booleans in the shape of `pseudovalues()`.

        For an M-estimate, it marks those that got less than half of the full weight.
        """
        return self._labels.table(self._trimmed.copy(), self._index)

    def _additions(self, alpha: float) -> Additions:
        columns = {
            "estimate\nplain": self._plain,
            "estimate\nrobust": self._params,
            "std err\nouter jackknife": self._distribution.errors(),
            "std err\nwinsorized": self._winsorized,
            "trimmed": [str(count) for count in self._trimmed.sum(axis=0)],
        }
        return Additions(
            [Table.of("Estimates and standard errors compared", self._labels.names, columns)], []
        )
