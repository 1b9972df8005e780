"""Robust fits from pseudo-values (Hinkley, section 4)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.robust.norms import HuberT

from jackreg.analysis.inference import DESIGN_DF, check_residual_df
from jackreg.analysis.kinds.linear_fit import LinearAnalysis
from jackreg.core.arrays import Array
from jackreg.core.deletions import balanced_root
from jackreg.core.distribution import Distribution
from jackreg.core.linear.covariances import with_design_df
from jackreg.core.linear.units import units_of
from jackreg.core.robust import robust_means
from jackreg.core.robust.procedure import Procedure, RobustFit
from jackreg.errors import JackknifeError, check_choice, check_fraction, check_whole
from jackreg.inputs.columns import as_numbers
from jackreg.inputs.groups import Groups
from jackreg.inputs.labels import Labels
from jackreg.report.tables import Table
from jackreg.results.estimate import Estimate, mark_degenerate


class RobustEstimate(Estimate):
    """A robust mean of weighted pseudo-values. `bse` jackknifes the whole procedure.

    Attributes
    ----------
    converged : bool
        False if the iterated variant did not settle.
    iterations : int
    """

    converged: bool
    iterations: int

    def _keep(
        self, fit: RobustFit, estimator: robust_means.Location, plain: Array, index: pd.Index
    ) -> None:
        self._pseudovalues, self._plain, self._index = fit.pseudovalues, plain, index
        self._trimmed, self._winsorized = estimator.describe(fit.pseudovalues, fit.discrepancy)
        self.converged, self.iterations = fit.converged, fit.iterations

    @property
    def bse_winsorized(self) -> Any:
        """The paper's standard error. It treats pseudo-values as independent, and is too small."""
        return self._labels.vector(self._winsorized)

    @property
    def trimmed(self) -> Any:
        """Units x parameters: True where trimmed, or given under half weight by an M-estimate."""
        return self._labels.table(self._trimmed.copy(), self._index)

    def pseudovalues(self) -> Any:
        """Units x parameters: the weighted pseudo-values that were averaged."""
        return self._labels.table(self._pseudovalues.copy(), self._index)

    def _tables(self, alpha: float) -> list[Table]:
        columns = {
            "estimate\nplain": self._plain,
            "estimate\nrobust": self._params,
            "std err\nouter jackknife": self._distribution.errors(),
            "std err\nwinsorized": self._winsorized,
            "trimmed": [str(count) for count in self._trimmed.sum(axis=0)],
        }
        return [Table.of("Estimates and standard errors compared", self._labels.names, columns)]


def trim_count(trim: float, n: int) -> int:
    return int(check_fraction("trim", trim, 0.5, zero=True) * n + 1e-9)


def _order_weights(weights: Any, n: int) -> Array:
    given = np.asarray(as_numbers(() if weights is None else weights, "weights"))
    if given.shape != (n,) or not (given >= 0).all():
        raise JackknifeError(
            f"method='l-estimate' needs weights: {n} non-negative numbers, one for each order "
            f"statistic. It got shape {given.shape}."
        )
    if not (np.allclose(given, given[::-1], rtol=1e-9, atol=1e-12) and abs(given.sum() - 1) < 1e-8):
        raise JackknifeError(
            f"weights must be symmetric and sum to 1; these sum to {given.sum():.6g}. "
            "Average them with their reverse, and divide by their sum."
        )
    return np.asarray(given / given.sum())


def _estimator(
    method: str, n: int, trim: float, weights: Any, norm: Any
) -> tuple[robust_means.Location, str]:
    check_choice("method", method, ("trimmed", "trimmed-rows", "l-estimate", "m-estimate"))
    count = trim_count(trim, n)
    for name, value, owner in (("weights", weights, "l-estimate"), ("norm", norm, "m-estimate")):
        if value is not None and method != owner:
            raise JackknifeError(f"{name} belongs to method={owner!r}, not to {method!r}.")
    if method == "l-estimate":
        return robust_means.LEstimate(_order_weights(weights, n)), "given weights"
    if method == "m-estimate":
        norm = HuberT() if norm is None else norm
        if isinstance(norm, type) or not hasattr(norm, "psi_deriv"):
            raise JackknifeError(
                f"norm={norm!r} is not valid. Give a statsmodels norm, as HuberT()."
            )
        return robust_means.MEstimate(norm.weights, norm.psi_deriv), type(norm).__name__
    if n - 2 * count < 2:
        raise JackknifeError(
            f"trim={trim} keeps {n - 2 * count} of {n} units. Trim less, to keep 2."
        )
    if method == "trimmed":
        return robust_means.Trimmed(count, n), f"{count:,} from each end"
    return robust_means.TrimmedUnits(count, n), f"{count:,} of largest c"


def fit_robust(
    analysis: LinearAnalysis,
    groups: Groups | None,
    method: str,
    trim: float,
    iterate: bool,
    weights: Any,
    norm: Any,
    max_iter: int,
    *,
    function: Callable[[Array], Array] | None = None,
    labels: Labels | None = None,
    gradient: Array | None = None,
) -> RobustEstimate:
    solution, units, labels = (
        analysis.solution,
        analysis.unit_labels(groups),
        labels or analysis.labels,
    )
    check_residual_df(solution.nobs - 1, solution.rank)
    if len(units.index) < 3:
        raise JackknifeError(
            f"fit_robust needs at least 3 {units.noun}s, and there are {len(units.index)}."
        )
    estimator, detail = _estimator(method, len(units.index), trim, weights, norm)
    procedure = Procedure(estimator, check_whole("max_iter", max_iter, 1) * bool(iterate), function)
    rows = analysis.rows.grouped(None if groups is None else groups.codes)
    fit = procedure.run(rows, solution)
    deleted, settled, outer = procedure.outer(rows, solution)
    count = len(deleted)
    whole = count == len(units.index)
    plain = solution.params if function is None else function(solution.params[None])[0]
    shifts = mark_degenerate(deleted - fit.params, np.inf if solution.is_exact else 0.0)
    distribution = Distribution.from_root(balanced_root(shifts, np.ones(count)), count - 1)
    mapping = solution.basis if gradient is None else gradient
    distribution = with_design_df(
        distribution, units_of(rows.grouped(outer), solution), mapping=mapping
    )
    over = f"{count} {units.noun}s" if whole else f"{count} groups of near-equal leverage"
    heading = [
        ("Method", method),
        ("Using", detail),
        (f"No. {units.noun.title()}s", f"{len(units.index):,}"),
    ]
    state = "converged" if fit.converged else "not converged"
    heading.append(("Iterations", f"{fit.iterations}, {state}" if iterate else "none"))
    notes = [
        f"Standard errors jackknife the whole procedure over {over}. {DESIGN_DF}",
        "The winsorized standard error is the paper's. It ignores the error that all "
        "pseudo-values share, and its intervals cover far too seldom.",
    ]
    result = RobustEstimate(
        fit.params, distribution, labels, "Robust Fit from Pseudo-values", heading, notes
    )
    result._keep(fit, estimator, plain, units.index)
    if not (fit.converged and settled.all()):
        where = (
            "the full sample" if not fit.converged else f"{np.sum(~settled)} of {count} deletions"
        )
        result._caution(
            f"The iteration did not converge on {where} in {max_iter} steps. "
            "Raise max_iter, or use method='m-estimate' or iterate=False."
        )
    if (unknown := np.isnan(distribution.errors())).any():
        result._caution(
            f"The standard error of {labels.naming(unknown)} is NaN, because the column is aliased "
            "or a deletion loses rank. The other coefficients are unaffected."
        )
    result._check_degenerate("no deletion changes it")
    return result
