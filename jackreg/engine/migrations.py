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


#: Format 2 had notes as plain text, so here alone they are told apart by their wording.
_NORMAL_TESTS, _WEAK = "use the normal distribution.", "The instruments are weak"


def from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a result or of its analysis, as format 3 has them."""
    state = {"_engine" if name == "_analysis" else name: value for name, value in state.items()}
    if "remarks" in state:
        _update_analysis(state)
    if "_title" in state:
        first, *others = state["_notes"]
        state["_notes"] = _notes("errors", [first]) + _notes("remark", others)
        state["_sample"] = _sample_facts(dict(state["_heading"]))
        state.pop("nobs", None)
    if state.get("_title") == "Jackknife of a Statistic":
        (counted, _), (_, d) = state["_heading"]
        state["_noun"] = counted.removeprefix("No. ").removesuffix("s").lower()
        state["_lacks_data"], state["_d"] = "_d" not in state, int(d.replace(",", ""))
    return state


def _sample_facts(heading: dict[str, str]) -> dict[str, Any]:
    """Format 2 had these in the heading of the summary alone."""

    def counts(*names: str) -> list[int]:
        text = next((heading[name] for name in names if name in heading), "")
        return [int(each.replace(",", "")) for each in text.split(" and ") if each]

    rows, groups = counts("No. Observations", "No. Rows"), counts("No. Groups")
    return {
        RECORD: "sample_facts",
        "nobs": float(sum(rows)) or None,
        "n_groups": groups[0] if len(groups) == 1 else tuple(groups) or None,
        "response": heading.get("Dep. Variable"),
    }


def _notes(kind: str, sentences: list[str]) -> list[dict[str, str]]:
    return [{RECORD: "note", "kind": kind, "text": text} for text in sentences]


def _update_analysis(state: dict[str, Any]) -> None:
    remarks, state["notes"] = state.pop("remarks"), []
    lasting = state.pop("fit_remarks", remarks)
    for text in remarks:
        kind = "remark" if text in lasting else "weak" if text.startswith(_WEAK) else "strength"
        state["notes"] += _notes(kind, [text])
    if (active := state["active"]) is not None:
        state["active"] = active = dict(active)
        description, cautions = active.pop("description"), active.pop("cautions")
        active["notes"] = _notes("errors", [description]) + _notes("caution", cautions)
        active["use_t"] = _NORMAL_TESTS not in description
    beside = {"troubles": state.pop("troubles", {}), "scales": state.pop("scales", None)}
    if state.get("stored") is not None:
        state["stored"] = state["stored"] | beside
    if state.get("term_refits") is not None:
        state["term_refits"] = [
            each and each["deletions"] | {"troubles": each["troubles"]}
            for each in state["term_refits"]
        ]
