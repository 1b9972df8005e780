"""Jackknifed estimated weighted least squares (Kleijnen et al., 1987)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jackreg.core.arrays import Array, Ints, Mask
from jackreg.core.deletions import balanced_offsets, balanced_root, stratified
from jackreg.core.distribution import Distribution
from jackreg.core.jewls import Cells, Ewls, RunOrder, run_order
from jackreg.core.linear.least_squares import solve
from jackreg.core.rows import Rows
from jackreg.engine.covariances import Names, distribution_cautions
from jackreg.engine.notes import texts
from jackreg.errors import JackknifeError
from jackreg.inputs.labels import Labels, SampleFacts, UnitLabels
from jackreg.models.jewls.cells import Experiment
from jackreg.results.outcome import DeletedValues, Outcome

#: In coordinates EWLS has standard errors of 1, so one below this is rounding error.
_FLOOR = 1e-12

_PAIRED_BY = {
    "label": "Runs are paired across cells by their replicate labels.",
    "order": "Runs are paired across cells by their order in the data.",
    "column": "Runs are paired across cells by their column in the table.",
}
_UNPAIRED = (
    "Runs are not paired: single observations are deleted, and the cells are taken as "
    "independent. Tests and intervals use Satterthwaite's degrees of freedom."
)


def _check_variances(experiment: Experiment, constant: Mask, cells: Ints, when: str = "") -> None:
    """Refuse the `cells` that are marked `constant`."""
    if constant.any():
        raise JackknifeError(
            f"The variance of {experiment.naming(cells[constant])} is zero{when}, so its weight is "
            "infinite: the responses are constant, at least up to rounding. Add replications that "
            "differ, or leave the cell out."
        )


def _check_weights(experiment: Experiment, cells: Cells, fit: Ewls) -> None:
    """Refuse weights so unequal that they, and not the design, lose a coefficient."""
    x = experiment.x
    if fit.solution.rank < x.shape[1] and fit.solution.rank < solve(Rows(x, cells.means)).rank:
        least, most = cells.variances.argmin(), cells.variances.argmax()
        raise JackknifeError(
            f"The variance is {cells.variances[least]:.3g} in {experiment.naming([least])} and "
            f"{cells.variances[most]:.3g} in {experiment.naming([most])}. Weights so unequal are "
            "beyond floating point. Leave out a cell that is constant up to rounding, and remove "
            "any response that is a code for a missing value."
        )


def _order_of(experiment: Experiment, method: str) -> RunOrder:
    """How far the order of the runs follows the response, if that order would pair them."""
    by_position = experiment.paired and experiment.pairing != "label"
    # The delete-one jackknife of a lone cell pairs nothing.
    pairs = method == "halves" or (method == "delete-one" and len(experiment.x) > 1)
    if by_position and pairs and experiment.y.shape[1] >= 3:
        return run_order(experiment.y)
    return RunOrder.UNSORTED


def _order_caution(experiment: Experiment) -> str:
    """The warning for runs whose order, which would pair them, comes from the response."""
    remedy = "Pass replicate= if runs belong together, as under common random numbers"
    if experiment.pairing == "column":
        remedy = (
            "If each column is one replication, as under common random numbers, give the data in "
            "long form to jackreg.jewls with replicate="
        )
    return (
        "The runs are sorted by the response within cells, or nearly so, and pairing them by "
        "order would give wrong standard errors. Single observations are deleted instead, which "
        f"takes the cells as independent. {remedy}; otherwise pass method='single'."
    )


def _cells(experiment: Experiment, halves: bool) -> Cells:
    codes, counts = None, np.full(len(experiment.x), experiment.y.shape[-1])
    if not experiment.paired:
        codes = experiment.cells.codes
        counts = np.bincount(codes, minlength=len(experiment.x))
    needed = 4 if halves else 3
    if (scarce := np.flatnonzero(counts < needed)).size:
        raise JackknifeError(
            f"There are too few replications in {experiment.naming(scarce)}: {counts[scarce[0]]}, "
            f"where {needed} are needed to estimate a variance after a deletion. Add "
            "replications, or use jackreg.ols."
        )
    if halves and not experiment.paired:
        raise JackknifeError(
            "method='halves' needs the same replications in every cell. Use method='delete-one'."
        )
    cells = Cells(experiment.y, codes)
    constant = cells.variances <= cells.rounding_variances()
    _check_variances(experiment, constant, np.arange(len(counts)))
    return cells


def _steps(experiment: Experiment, cells: Cells, fit: Ewls, halves: bool) -> tuple[Array, pd.Index]:
    units, when = experiment.units, " after one deletion"
    if halves:
        half = experiment.y.shape[1] // 2
        parts = [cells.without_columns(slice(start, start + half)) for start in (0, half)]
        moves, weights = np.transpose(parts, (1, 2, 0))
        units, when = pd.RangeIndex(2, name="half"), " in one half"
        left = cells.counts - half
    else:
        moves, weights = cells.without_each()
        left = cells.counts - 1
    owners = np.arange(len(left)) if cells.codes is None else cells.codes
    heaviest = weights.max(axis=1) if cells.codes is None else weights
    constant = left[owners] / heaviest <= cells.rounding_variances()[owners]
    _check_variances(experiment, constant, owners, when)
    if cells.codes is None:
        return fit.steps_by_replication(moves, weights), units
    return fit.steps_by_response(cells.codes, moves, weights), units


def _shortfall_of_halves(m: int) -> float:
    """The share by which the paper's formula understates the standard error of a mean."""
    half = m // 2
    return 1 - float(np.sqrt(m * half / 2)) / (m - half)


def _describe(experiment: Experiment, cells: Cells, method: str, order: RunOrder) -> str:
    """What is deleted, and how runs were paired."""
    if method == "single":
        return _UNPAIRED
    if not experiment.paired:
        low, high = cells.counts.min(), cells.counts.max()
        return f"Replication is unequal ({low:.0f} to {high:.0f} runs a cell). {_UNPAIRED}"
    count, taken = experiment.y.shape[1], "one replication"
    if method == "halves":
        count, taken = 2, "half the replications"
    note = (
        f"Each of {count} deletions takes {taken} from every cell, and estimates the variances "
        f"again. {_PAIRED_BY[experiment.pairing]} Tests and intervals use t({count - 1})."
    )
    if method == "halves" and (m := experiment.y.shape[1]) % 2:
        note += (
            f" With {m} replications both deletions keep the last, which makes the standard errors "
            f"about {_shortfall_of_halves(m):.0%} too small."
        )
    if order is RunOrder.DOUBTFUL:
        note += (
            " The responses rise or fall with that order, which may be chance. If the data were "
            "sorted by the response, these standard errors are wrong; use method='single'."
        )
    return note


@dataclass(kw_only=True)
class JewlsOutcome(Outcome):
    experiment: Experiment
    cells: Cells
    ewls: Ewls
    heterogeneity: float


def jewls_fit(experiment: Experiment, labels: Labels, method: str, response: str) -> JewlsOutcome:
    order, cautions = _order_of(experiment, method), []
    if order is RunOrder.SORTED:
        method = "single"
        cautions.append(_order_caution(experiment))
    if method == "single":
        experiment = experiment.unpaired()
    cells = _cells(experiment, method == "halves")
    fit = Ewls(experiment.x, cells)
    _check_weights(experiment, cells, fit)
    steps, units = _steps(experiment, cells, fit, method == "halves")

    solution, ones = fit.solution, np.ones(len(steps))
    low, high = int(cells.counts.min()), int(cells.counts.max())
    if cells.codes is None:
        root, offsets = balanced_root(steps, ones), balanced_offsets(steps, ones)
        distribution = Distribution(root, solution.estimable, len(steps) - 1.0, _FLOOR)
    else:
        root, offsets = stratified(steps, cells.codes)
        distribution = Distribution(root, solution.estimable, low - 1.0, _FLOOR)
        distribution = distribution.stratified(cells.codes, cells.counts - 1)
    correction = solution.basis @ offsets.mean(axis=0)
    heterogeneity = float(np.ptp(cells.variances) / cells.variances.min())
    names = Names(labels, UnitLabels("cell", experiment.cells.labels))
    return JewlsOutcome(
        params=solution.params + correction,
        distribution=distribution,
        labels=labels,
        sample=SampleFacts(float(cells.counts.sum()), response=response),
        title="Jackknifed Estimated Weighted Least Squares",
        heading=[
            ("No. Cells", f"{len(cells.counts):,}"),
            ("Replications", f"{low:,}" if low == high else f"unequal, {low:,} to {high:,}"),
            ("Method", method),
            ("Heterogeneity H", f"{heterogeneity:.4g}"),
        ],
        description=_describe(experiment, cells, method, order),
        notes=[
            "EWLS standard errors take the weights as known, and are too small with few "
            "replications."
        ],
        cautions=cautions + texts(distribution_cautions(distribution, lambda: names)),
        deleted=DeletedValues(
            solution.params + steps @ solution.basis.T,
            units,
            solution.params + offsets @ solution.basis.T,
            -correction,
        ),
        experiment=experiment,
        cells=cells,
        ewls=fit,
        heterogeneity=heterogeneity,
    )
