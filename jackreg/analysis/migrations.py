"""Bringing the plain state of an earlier saved format up to date."""

from typing import Any

#: The entry of a plain record that says which record it is.
RECORD = "__record__"

_RENAMED = {
    "law": "distribution",
    "_law": "_distribution",
    "room": "one_minus_w",
    "gain_root": "inflation_root",
    "pull": "null_projection",
    "stages": "refinement",
}
#: Fields that format 1 held as lists: the record that each is now, and that record's fields.
_LISTED = {
    "stages": ("refinement", ("first", "second", "start", "step")),
    "known": ("reference", ("df", "scale")),
    "condensed": ("condensed", ("total", "cross", "diagonal")),
}


def from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a result, or the fields of a record, as format 2 has them."""
    return {_RENAMED.get(name, name): _field(name, value) for name, value in state.items()}


def _field(name: str, value: Any) -> Any:
    if name == RECORD:
        return _RENAMED.get(value, value)
    if type(value) is dict and RECORD in value:
        return from_format_1(value)
    if type(value) is not list:
        return value
    if name in _LISTED:
        record, fields = _LISTED[name]
        return {RECORD: record, **dict(zip(fields, value, strict=True))}
    return [_field("", item) for item in value]
