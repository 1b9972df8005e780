"""Labels and names as people type them: near-duplicates, blanks, and near misses."""

import contextlib
import difflib
import re
import unicodedata
from collections.abc import Collection, Iterator
from typing import Any

import pandas as pd
import patsy

from jackreg.errors import listing, warn

#: What str() adds to a whole float or to a date, and people leave out.
_IMPLIED_ENDINGS = (".0", " 00:00:00")
#: What str() makes of pandas' missing values, apart from NaN.
_MISSING_AS_TEXT = ("<NA>", "NaT")
_SEPARATORS = ";\t|, "
#: A byte-order mark, as UTF-8 and as Latin-1 read it.
_BYTE_ORDER_MARKS = ("\ufeff", "\xef\xbb\xbf")
#: How patsy, its Q() and formulaic say that they cannot find a name.
_UNKNOWN_NAME = re.compile(
    r"name '(.+?)' is not defined|no data named '(.+?)' found|`([^`]+)` is not present"
)


def blanks(labels: list[Any]) -> list[int]:
    """The positions of the labels that are empty, or only spaces."""
    return [i for i, label in enumerate(labels) if isinstance(label, str) and not label.strip()]


def warn_of_missing_as_text(labels: list[Any], name: str) -> None:
    """Warn of labels that are a missing value turned into text."""
    found = [
        _quoted(label)
        for label in labels
        if isinstance(label, str) and (label.strip().lower() == "nan" or label in _MISSING_AS_TEXT)
    ]
    if found:
        warn(
            f"{name} has the text {listing(found)}, which counts as a label like any other. If it "
            "stands for a missing value, give those rows their labels, or remove them from the "
            "data. If it is a real label, rename it."
        )


def warn_of_lookalikes(labels: list[Any], name: str) -> None:
    """Warn of distinct labels that differ only by case, outer spaces, type or Unicode form."""
    if not any(issubclass(kind, str) for kind in set(map(type, labels))):
        return
    keys = list(map(str, labels))
    if not "".join(keys).isascii():
        keys = [unicodedata.normalize("NFKC", key) for key in keys]
    keys = [key.strip().casefold() for key in keys]
    # These steps do to a column what is done to the keys, and leave missing values missing.
    steps = ".map(str, na_action='ignore').str.normalize('NFKC').str.strip().str.casefold()"
    count = len(set(keys))
    for ending in _IMPLIED_ENDINGS:
        shorter = [key.removesuffix(ending) for key in keys]
        if (fewer := len(set(shorter))) < count:
            keys, count, steps = shorter, fewer, f"{steps}.str.removesuffix({ending!r})"
    if count == len(keys):
        return
    first: dict[str, Any] = {}
    pairs = []
    for key, label in zip(keys, labels, strict=True):
        if key in first:
            pairs.append(f"{_quoted(first[key])} and {_quoted(label)}")
        first.setdefault(key, label)
    remedy = f"give them one spelling, as column{steps} does."
    if _count_as_numbers(labels) == count:
        remedy = "convert them with pd.to_numeric(column). In a formula, a factor then needs C()."
    warn(
        f"{name} has labels that differ only by case, spaces, type or Unicode form, and they count "
        f"apart: {listing([f'({pair})' for pair in pairs])}. If they are the same, {remedy}"
    )


def _count_as_numbers(labels: list[Any]) -> int | None:
    """How many distinct numbers the labels are, or None if some label is no number."""
    numbers = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce")
    return None if numbers.isna().any() else int(numbers.nunique())


def _quoted(label: Any) -> str:
    if not isinstance(label, str):
        return str(label)
    return (repr if unicodedata.is_normalized("NFKC", label) else ascii)(str(label))


def _bare(name: Any) -> str:
    """A name without its case, spaces, punctuation and byte-order mark."""
    text = str(name)
    for mark in _BYTE_ORDER_MARKS:
        text = text.removeprefix(mark)
    return re.sub(r"[\W_]+", "", text).casefold()


def column_hint(name: str, columns: Collection[Any], formula: bool = False) -> str:
    """A sentence on the column that `name` was meant to be, after a space; or nothing."""
    wanted, by_bare = _bare(name), {_bare(column): column for column in columns}
    if wanted not in by_bare:
        for separator in _SEPARATORS if len(columns) == 1 else _SEPARATORS.strip(" "):
            for column in columns:
                if wanted in map(_bare, str(column).split(separator)):
                    return (
                        f" The data have the column {column!r:.80}, so the file may have been read "
                        f"with the wrong separator. Read it with sep={separator!r}."
                    )
    close = difflib.get_close_matches(wanted, by_bare, n=1)
    if not close:
        return ""
    nearest = by_bare[close[0]]
    if isinstance(nearest, str) and nearest.startswith(_BYTE_ORDER_MARKS):
        return (
            f" The nearest column is {nearest!r}, which starts with a byte-order mark. "
            "Read the file with encoding='utf-8-sig'."
        )
    quoting = f" Write it as Q({nearest!r})." if formula and not str(nearest).isidentifier() else ""
    return f" The nearest column is {nearest!r}.{quoting}"


def _formula_hint(error: Exception, formula: str, columns: Collection[Any]) -> str:
    for column in map(str, columns):
        quotable = (
            not column.isidentifier() and column == column.strip() and re.search(r"[^\W\d]", column)
        )
        if quotable and re.search(rf"(?<![\w'\"`]){re.escape(column)}(?![\w'\"`])", formula):
            return f" The column {column!r} is not a Python name. Write it as Q({column!r})."
    if "Operator `|`" in str(error):  # formulaic refuses what patsy reads as an OR.
        return " For fixed effects, as in 'y ~ x | firm', give jackreg.ols absorb='firm'."
    if (found := _UNKNOWN_NAME.search(str(error))) is None:
        return ""
    name = next(filter(None, found.groups()))
    return (
        column_hint(name, columns, formula=True) or f" The data have {listing(columns, 'column')}."
    )


@contextlib.contextmanager
def explaining_names(formula: Any, columns: Collection[Any]) -> Iterator[None]:
    """Add to the formula engine's own error the column that an unknown name was meant to be."""
    try:
        yield
    except Exception as error:
        engine = type(error).__module__.partition(".")[0] in ("patsy", "formulaic")
        if engine or isinstance(error, SyntaxError):
            add_hint(error, _formula_hint(error, str(formula), columns))
        raise


def add_hint(error: Exception, hint: str) -> None:
    """Lengthen an error's message, and keep its class."""
    if not hint:
        return
    if isinstance(error, patsy.PatsyError):
        error.message = f"{error.message.rstrip('.')}.{hint}"
        error.args = (error.message,)
    elif isinstance(error, SyntaxError):
        error.msg = f"{error.msg}.{hint}"
    else:
        error.args = (f"{str(error).rstrip('.')}.{hint}",)
