"""Two-way groups: three one-way jackknives, and how their results are put together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jackreg.core.distribution import Distribution
from jackreg.core.two_way import TwoWayDistribution, WidestOfThree, three_term
from jackreg.engine.covariances import Inference, zero_error_cautions
from jackreg.engine.notes import Note, as_notes, tests_use
from jackreg.inputs.groups import Groups, TwoWayGroups
from jackreg.inputs.labels import Labels
from jackreg.inputs.options import Method

T = TypeVar("T")


class Terms(NamedTuple):
    """The one-way methods behind V_G, V_H and V_I.

    If one grouping is nested in the other, `cells` is that grouping's own method.
    """

    first: Method
    second: Method
    cells: Method

    @classmethod
    def of(cls, method: Method, has_copies: bool) -> "Terms":
        """Cells of one row each are deleted as rows, which is faster, unless rows have copies."""
        groups = method.groups
        assert isinstance(groups, TwoWayGroups)
        first, second = (
            replace(method, groups=own, term_noun=f"{name} group")
            for own, name in zip(groups.both, groups.names, strict=True)
        )
        cells = groups.cells
        for own in (first, second):
            if cells is own.groups:
                return cls(first, second, own)
        if len(cells.labels) == len(cells.codes) and not has_copies:
            return cls(first, second, replace(method, groups=None, term_noun="row"))
        return cls(first, second, replace(method, groups=cells, term_noun="cell"))

    @property
    def groupings(self) -> tuple[Method, Method]:
        return self.first, self.second

    @property
    def distinct(self) -> tuple[Method, ...]:
        nested = self.cells is self.first or self.cells is self.second
        return self.groupings if nested else tuple(self)

    def position(self, groups: Groups | None) -> int | None:
        """The first of the three that deletes these units, if any does."""
        return next((i for i, own in enumerate(self) if own.groups is groups), None)

    def completed(self, values: Sequence[T]) -> list[T]:
        """A value for each of the three, from one for each of the `distinct` ones."""
        return [*values[:2], values[self.position(self.cells.groups) or 0]]


def combined(
    method: Method, terms: Terms, inferences: Sequence[Inference], labels: Labels
) -> Inference:
    """The two-way inference, from that of each of the distinct terms."""
    groups = method.groups
    assert isinstance(groups, TwoWayGroups)
    first, second, cells = terms.completed(inferences)
    distribution = TwoWayDistribution.of(
        [own.distribution for own in (first, second, cells)], groups.names
    )
    cautions = first.cautions + second.cautions
    # Whatever is lost with a cell is lost with its groups too, as a rule, and has been reported.
    reported = (
        first.distribution.estimable.is_blocked() | second.distribution.estimable.is_blocked()
    )
    if not reported.any() or (cells.distribution.estimable.is_blocked() & ~reported).any():
        cautions += cells.cautions
    folded = first.folded | second.folded
    notes = [*_describe(method, groups, distribution), *as_notes("units", _nesting(groups))]
    notes += [note for own in inferences for note in own.notes if note.kind == "units"]
    notes += as_notes("caution", dict.fromkeys(cautions))
    notes += zero_error_cautions(distribution, labels, folded)
    bias = three_term(*(np.asarray(own.bias) for own in (first, second, cells)))
    return Inference(distribution, bias, notes, folded)


def widest(balanced: Inference, adjusted: list[Distribution]) -> Inference:
    """The adjusted two-way inference, from the balanced one and that of each grouping."""
    distribution = WidestOfThree.beside(balanced.distribution, adjusted)
    first, second = distribution.groupings
    errors = (
        f"Each interval is the widest of three: Hansen's adjusted intervals over the {first} "
        f"groups and over the {second} groups, and the balanced two-way interval. The standard "
        "error, K and a are those of the widest at 95%, and the p-value is the largest of the "
        "three."
    )
    notes = [Note("errors", errors), tests_use("t(K) / a")]
    notes += [note for note in balanced.notes if note.kind not in ("errors", "tests")]
    return replace(balanced, distribution=distribution, notes=notes)


def _describe(method: Method, groups: TwoWayGroups, distribution: TwoWayDistribution) -> list[Note]:
    first, second = groups.names
    center = "" if method.center == "mean" else ", centred on the estimate"
    text = (
        f"Standard errors are the two-way (balanced) jackknife's over "
        f"{len(groups.first.labels):,} {first} groups, {len(groups.second.labels):,} {second} "
        f"groups and their {len(groups.cells.labels):,} cells{center}. Each variance is the "
        f"largest of three: that over the {first} groups, that over the {second} groups, and the "
        "three-term one, which is their sum less that over the cells."
    )
    return [Note("errors", text), tests_use(f"t({distribution.df:,.0f})")]


def _nesting(groups: TwoWayGroups) -> list[str]:
    counts = [len(own.labels) for own in groups.both]
    if len(groups.cells.labels) > max(counts):
        return []
    if counts[0] == counts[1]:
        return ["The two groupings are the same, so this is the one-way jackknife."]
    coarse, fine = (groups.names[i] for i in np.argsort(counts))
    return [
        f"The {fine} groups are nested in the {coarse} groups, so the three-term variance is that "
        f"over the {coarse} groups, which alone allow for both."
    ]


def stacked(groups: TwoWayGroups, first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """One table of both groupings, whose index says which grouping each line belongs to."""
    table = pd.concat([first, second], ignore_index=True)
    return table.set_axis(groups.stacked_index(first.index, second.index))
