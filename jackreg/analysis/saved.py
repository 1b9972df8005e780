"""The saved form of results: plain, versioned state that names no internal class."""

from dataclasses import fields
from functools import cached_property
from typing import Any, Self

from statsmodels.iolib.smpickle import load_pickle, save_pickle

from jackreg.analysis.inference import Inference
from jackreg.core.bootstrap.resamples import Resamples
from jackreg.core.deletions import Deletions
from jackreg.core.distribution import Law
from jackreg.core.estimable import Estimable
from jackreg.core.linear.adjusted import Adjustment
from jackreg.core.linear.extreme_rows import Elimination
from jackreg.core.linear.high_leverage import HeavyUnit
from jackreg.core.linear.least_squares import Solution
from jackreg.core.subsets.scheme import Scheme
from jackreg.errors import JackknifeError
from jackreg.inputs.groups import Groups
from jackreg.inputs.labels import Labels, UnitLabels
from jackreg.inputs.options import Method

#: Raise this whenever a saved attribute or field changes, and migrate in `Saved.__setstate__`.
FORMAT = 2

#: The keys are part of the format. The classes may move or be renamed.
_RECORDS: dict[str, Any] = {
    "adjustment": Adjustment,
    "deletions": Deletions,
    "elimination": Elimination,
    "estimable": Estimable,
    "groups": Groups,
    "heavy_unit": HeavyUnit,
    "inference": Inference,
    "labels": Labels,
    "law": Law,
    "method": Method,
    "resamples": Resamples,
    "scheme": Scheme,
    "solution": Solution,
    "unit_labels": UnitLabels,
}
_KEYS = {cls: key for key, cls in _RECORDS.items()}


def _pack(value: Any) -> Any:
    if type(value) in _KEYS:
        names = [field.name for field in fields(value) if field.metadata.get("saved", True)]
        return {"__record__": _KEYS[type(value)]} | {n: _pack(getattr(value, n)) for n in names}
    return [_pack(item) for item in value] if type(value) is list else value


def _unpack(value: Any) -> Any:
    if type(value) is dict and "__record__" in value:
        state = {name: _unpack(item) for name, item in value.items()}
        return _RECORDS[state.pop("__record__")](**state)
    return [_unpack(item) for item in value] if type(value) is list else value


class Saved:
    """Pickles its attributes in the plain form. Cached properties are left to be recomputed."""

    def _saved_attributes(self) -> dict[str, Any]:
        cls = type(self)
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(cls, name, None), cached_property)
        }

    def __getstate__(self) -> dict[str, Any]:
        state = {name: _pack(value) for name, value in self._saved_attributes().items()}
        return {"format": FORMAT, "state": state}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        if saved["format"] > FORMAT:
            raise JackknifeError(
                f"This result was saved in format {saved['format']}, and this jackreg reads up "
                f"to format {FORMAT}. Upgrade jackreg."
            )
        vars(self).update({name: _unpack(value) for name, value in saved["state"].items()})

    def save(self, fname: Any) -> None:
        """Pickle the result to a path or an open file."""
        save_pickle(self, fname)

    @classmethod
    def load(cls, fname: Any) -> Self:
        """Open a saved result. Loading a pickle runs code, so open only files that you trust."""
        result: Self = load_pickle(fname)
        return result
