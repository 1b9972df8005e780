"""The one name of jackreg that a pickle holds, so that classes are free to move.

A pickle calls `blank` with a key, and then sets the state. The keys are part of the saved format.
"""

import copyreg
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from jackreg.errors import JackknifeError

C = TypeVar("C", bound=type)

#: For each key, what makes an object that has no state yet.
MAKERS: dict[str, Callable[..., Any]] = {}


def blank(key: str, *arguments: Any) -> Any:
    if key not in MAKERS:
        raise JackknifeError(
            f"This result holds a {key}, which this jackreg does not have. Upgrade jackreg, or if "
            "that class is your own, import its module first."
        )
    return MAKERS[key](*arguments)


def saved_as(key: str) -> Callable[[C], C]:
    """Decorate a class whose objects are saved. Its subclasses are not affected."""

    def reduce(saved: Any) -> tuple[Any, ...]:
        return blank, (key,), saved.__getstate__()

    def register(cls: C) -> C:
        MAKERS[key] = partial(object.__new__, cls)
        copyreg.pickle(cls, reduce)
        return cls

    return register
