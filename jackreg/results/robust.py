"""Robust fits from pseudo-values (Hinkley, section 4)."""

from jackreg.aliases import Matrix, Vector
from jackreg.analysis.derived.robust_fit import RobustOutcome
from jackreg.report.coefficients import Additions
from jackreg.report.tables import Table
from jackreg.results.estimate import Estimate


class RobustEstimate(Estimate):
    """A robust mean of pseudo-values. `bse` jackknifes the whole procedure.

    Attributes
    ----------
    converged : bool
        False if the iterated variant did not settle.
    iterations : int
    """

    def __init__(self, outcome: RobustOutcome) -> None:
        self._pseudovalues, self._plain = outcome.fit.pseudovalues, outcome.plain
        self._index, self._trimmed = outcome.units, outcome.trimmed
        self._winsorized = outcome.winsorized
        self.converged, self.iterations = outcome.fit.converged, outcome.fit.iterations
        super().__init__(outcome)

    @property
    def bse_winsorized(self) -> Vector:
        """The paper's standard error. It treats pseudo-values as independent, and is too small."""
        return self._labels.vector(self._winsorized)

    @property
    def trimmed(self) -> Matrix:
        """Units x parameters: True where trimmed, or given under half weight by an M-estimate."""
        return self._labels.table(self._trimmed.copy(), self._index)

    def pseudovalues(self) -> Matrix:
        """Units x parameters: the pseudo-values that were averaged; for a regression, Q."""
        return self._labels.table(self._pseudovalues.copy(), self._index)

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
