"""What a bootstrap keeps of its data, so that it can jackknife them later.

A source owns a copy of the data, so the user's later changes do not reach it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jackreg.core.arrays import Array, Ints, spans
from jackreg.core.bootstrap.resample_errors import ResampleErrors
from jackreg.core.bootstrap.resamples import Resamples
from jackreg.core.refits.loop import refit
from jackreg.core.rows import Rows
from jackreg.inputs.labels import UnitLabels

_KINDS: dict[str, type["Source"]] = {}


class Source(ABC):
    """A bootstrap's data. A subclass names the `kind` under which it is saved."""

    kind: ClassVar[str]

    def __init_subclass__(cls, kind: str) -> None:
        cls.kind, _KINDS[kind] = kind, cls

    @abstractmethod
    def errors(self, resamples: Resamples, units: UnitLabels) -> Array:
        """Resamples x parameters: the jackknife standard errors within each resample."""

    def shifts(self, resamples: Resamples, units: UnitLabels) -> Array:
        """Units x parameters: the deletions less the estimate, if the bootstrap left them out."""
        raise NotImplementedError

    def seconds_to_delete(self) -> float:
        return 0

    def plain(self) -> dict[str, Any]:
        return {"kind": self.kind, **vars(self)}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Source":
        return cls(**{name: value for name, value in plain.items() if name != "kind"})


def source_from(plain: dict[str, Any]) -> Source:
    return _KINDS[plain["kind"]].from_plain(plain)


@dataclass(frozen=True)
class RegressionSource(Source, kind="regression"):
    """The weighted rows of a linear fit. Its deletions are cheap, and are computed at once."""

    x: Array
    y: Array
    codes: Ints | None

    def errors(self, resamples: Resamples, units: UnitLabels) -> Array:
        """Resamples x coefficients: the jackknife standard errors within each resample."""
        solver = ResampleErrors(Rows(self.x, self.y, codes=self.codes))
        batches = spans(resamples.count, solver.batch)
        return np.array(
            refit(lambda span: list(solver(resamples.copies(span))), batches, resamples.count)
        )
