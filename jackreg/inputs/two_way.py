"""Two groupings of the same rows, and the cells in which they cross."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd

from jackreg.errors import JackknifeError
from jackreg.inputs.groups import Groups

_UNSAVED = {"saved": False}


@dataclass(frozen=True, eq=False)
class TwoWayGroups(Groups):
    """It stands wherever groups do, but has no `codes` or `labels` of its own.

    Asking for those is an error, so that nothing can use one grouping and overlook the other.
    """

    codes: np.ndarray = field(init=False, repr=False, metadata=_UNSAVED)
    labels: pd.Index = field(init=False, repr=False, metadata=_UNSAVED)
    first: Groups
    second: Groups

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name in ("codes", "labels"):
                self.refuse("This")
            raise AttributeError(name)

    @property
    def both(self) -> tuple[Groups, Groups]:
        return self.first, self.second

    @property
    def names(self) -> list[str]:
        """The names of the two columns, or their positions unless they have different names."""
        first, second = self.first.labels.name, self.second.labels.name
        if isinstance(first, str) and isinstance(second, str) and first != second:
            return [first, second]
        return ["first", "second"]

    @cached_property
    def cells(self) -> Groups:
        """The cells that hold rows. A grouping that is nested in the other is its own cells."""
        width = len(self.second.labels)
        codes, keys = pd.factorize(self.first.codes.astype(np.int64) * width + self.second.codes)
        for groups in self.both:
            if len(groups.labels) == len(keys):
                return groups
        levels = [groups.labels for groups in self.both]
        return Groups(codes, pd.MultiIndex(levels, np.divmod(keys, width), verify_integrity=False))

    def without_rows(self) -> "TwoWayGroups":
        return TwoWayGroups(self.first.without_rows(), self.second.without_rows())

    def stacked_index(self, first: pd.Index, second: pd.Index) -> pd.MultiIndex:
        """Labels of the first grouping and then of the second, each under its grouping's name."""
        codes, labels = pd.factorize(np.concatenate([first.astype(object), second.astype(object)]))
        return pd.MultiIndex(
            [self.names, pd.Index(labels, dtype=object, tupleize_cols=False)],
            [np.repeat([0, 1], [len(first), len(second)]), codes],
            names=["grouping", "group"],
        )

    def refuse(self, member: str, reason: str = "it needs a single grouping") -> NoReturn:
        name = self.first.labels.name
        one = repr(name) if name == self.names[0] else "..."
        raise JackknifeError(
            f"{member} is not offered for two-way groups, since {reason}. Take one grouping at a "
            f"time, as in get_robustcov_results('jk-balanced', groups={one})."
        )


def refuse_two_way(groups: Groups | None, member: str) -> None:
    if isinstance(groups, TwoWayGroups):
        groups.refuse(member)


def grouping_labels(index: pd.Index) -> list[str]:
    """The lines of a `stacked_index` as text, such as "year 1940"."""
    return [f"{grouping} {label}" for grouping, label in index]


def group_counts(groups: Groups, style: str = ",") -> str:
    """For a heading, the number of groups, or both numbers."""
    each = groups.both if isinstance(groups, TwoWayGroups) else [groups]
    return " and ".join(format(len(own.labels), style) for own in each)
