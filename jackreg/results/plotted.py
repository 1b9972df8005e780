"""The plotting members of results."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jackreg.aliases import Coefficients, ColumnLike
from jackreg.report import plotting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class DeletionPlot:
    """For every result that has `params_deleted`."""


class RegressionPlots(DeletionPlot):
    """For the results of a statsmodels model."""

    _analysis: Any
    _unchanged: Any
    pseudovalues: Any

    def plot_influence(self, ax: "Axes | None" = None, *, named: int = 5) -> "Figure":
        """Plot leverage against the residual, with contours of c. Returns the figure.

        The `named` units of largest c are labelled.
        """
        return plotting.plot_influence(self._unchanged, ax, named)

    def plot_pseudovalues(
        self,
        ax: "Axes | Sequence[Axes] | None" = None,
        *,
        coefs: Coefficients | None = None,
        against: ColumnLike | None = None,
        kind: Literal["balanced", "weighted"] | None = None,
        trim: float = 0.1,
    ) -> "Figure":
        """Plot each coefficient's pseudo-values, and mark those that `trim` would drop.

        They are drawn against the units' positions, or `against` a regressor, a column or an
        array. `kind` is "weighted" for linear models unless given. `ax` holds one Axes for each
        of `coefs`; the first six are drawn by default. Returns the figure.
        """
        kind = kind or ("weighted" if self._analysis.has_closed_form else "balanced")
        values = np.asarray(self.pseudovalues(kind))
        return plotting.plot_pseudovalues(self._analysis, values, ax, coefs, against, trim)
