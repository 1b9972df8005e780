"""jackreg's error and warning, and the checks and phrases that all messages share."""

import importlib
import inspect
import numbers
import os
import warnings
from collections.abc import Collection, Iterable
from itertools import islice
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep


class JackknifeError(ValueError):
    """Raised when the input cannot give a right answer.

    The message names the cause and a remedy. It is a subclass of `ValueError`.

    See Also
    --------
    JackknifeWarning : Issued when a result is returned, but needs care.

    Examples
    --------
    >>> try:
    ...     jackreg.hodges_lehmann([1.0, np.nan, 4.0])
    ... except jackreg.JackknifeError as error:
    ...     print(error)
    x is missing in row 1. Remove those rows, or pass nan_policy='omit'.
    """


class JackknifeWarning(UserWarning):
    """Issued when part of a result is missing or needs care.

    The message says which part, and why. It is a subclass of `UserWarning`, so the filters of the
    `warnings` module can silence it or make it an error.

    See Also
    --------
    JackknifeError : Raised when no right answer is possible.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=jackreg.JackknifeWarning):
    ...     print(jackreg.jackknife_statistic([2.0, 2.0, 2.0], np.mean).bse)
    0.0
    """


def warn(message: str) -> None:
    """Issue a `JackknifeWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JackknifeWarning, stacklevel=level)


def listing(items: Collection[Any], noun: str = "") -> str:
    """Name ten items at most, as in "rows 3, 7 and 9"."""
    shown = [str(item) for item in islice(items, 10)]
    if len(items) > len(shown):
        shown.append(f"{len(items) - len(shown):,} more")
    text = " and ".join([", ".join(shown[:-1]), shown[-1]]) if len(shown) > 1 else "".join(shown)
    return f"{noun}{'s' * (len(items) != 1)} {text}" if noun else text


def check_choice(name: str, value: Any, valid: Iterable[str]) -> None:
    """Refuse a value that is not one of the valid strings."""
    valid = list(valid)
    if not isinstance(value, str) or value not in valid:
        raise JackknifeError(
            f"{name}={value!r} is not valid. Choose from {', '.join(map(repr, valid))}."
        )


def is_whole(value: Any) -> bool:
    """Whether the value is an integer, and not a bool."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_whole(name: str, value: Any, low: int, high: int | None = None, why: str = "") -> int:
    """Return an integer from `low` to `high`, and refuse anything else."""
    if not is_whole(value) or value < low or (high is not None and value > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise JackknifeError(f"{name}={value!r} is not valid. Give an integer {span}{why}.")
    return int(value)


def check_fraction(name: str, value: Any, high: float = 1, *, zero: bool = False) -> float:
    """Return a number between 0 and `high`, and refuse anything else."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and (0 < value < high or (zero and value == 0))):
        low = "at least 0" if zero else "above 0"
        raise JackknifeError(
            f"{name}={value!r} is not valid. Give a number {low} and below {high}."
        )
    return float(value)


def import_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, from jackreg's {extra!r} extra. "
            f'Install it with: pip install ".[{extra}]" in a clone of jackreg.'
        ) from error
