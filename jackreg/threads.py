"""Working from several threads without changing the warnings filters.

`warnings.catch_warnings` saves the process's filters and later puts them back. When two threads
overlap in it, one puts back the other's temporary filter, which then stays for good.
"""

import os
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar, cast

P = ParamSpec("P")
T = TypeVar("T")


class Turns:
    """A re-entrant lock that no fork inherits, since the thread that holds it may not follow."""

    def __init__(self) -> None:
        self._renew()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew)

    def _renew(self) -> None:
        self.lock = threading.RLock()


_TURN = Turns()


def one_at_a_time(build: Callable[P, T]) -> Callable[P, T]:
    """Make threads take turns, since statsmodels and pandas use `catch_warnings` themselves."""

    @wraps(build)
    def in_turn(*args: P.args, **kwargs: P.kwargs) -> T:
        with _TURN.lock:
            return build(*args, **kwargs)

    return in_turn


class _InOneThread:
    """A filter's pattern that matches in `thread` alone, and nowhere once that is None."""

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread and bool(re.match(self.pattern, message))


@contextmanager
def ignoring_warnings(pattern: str = "") -> Iterator[None]:
    """Ignore this thread's warnings that match. Other threads' warnings and filters stay."""
    own = _InOneThread(pattern)
    entry, at_start = ("ignore", own, Warning, None, 0), warnings.filters
    cast(list[Any], at_start).insert(0, entry)
    try:
        yield
    finally:
        own.thread = None
        # Meanwhile another thread may have put a copy of the list in its place.
        for filters in (at_start, warnings.filters):
            with suppress(ValueError):
                cast(list[Any], filters).remove(entry)
