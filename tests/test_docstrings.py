"""Every public callable on the API pages passes numpydoc's validation."""

import inspect
import pydoc
import re
from functools import cached_property
from pathlib import Path

import pytest

import jackreg

validate = pytest.importorskip("numpydoc.validate").validate

LISTED = re.findall(
    r"^   ~?(?:jackreg\.)?([\w.]+)$",
    (Path(__file__).parent.parent / "docs/api.md").read_text(),
    re.M,
)
#: The summary stands on the line of the quotes, and these sections are added only where they help.
OPTIONAL = {"GL01", "ES01", "SA01"}
#: An attribute needs a description alone, and a result's constructor is not public.
FOR_ATTRIBUTES, FOR_RESULTS = {"EX01", "RT01"}, {"PR01", "EX01"}


def is_ours(member):
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    return str(getattr(function, "__module__", "")).startswith("jackreg")


def public_objects():
    for name in LISTED:
        found = pydoc.locate(f"jackreg.{name}")
        is_problem = inspect.isclass(found) and issubclass(found, Exception)
        yield (
            f"jackreg.{name}",
            FOR_RESULTS if is_problem or (inspect.isclass(found) and "." in name) else set(),
        )
        for attribute in dir(found) if inspect.isclass(found) else ():
            member = inspect.getattr_static(found, attribute)
            if not attribute.startswith("_") and is_ours(getattr(found, attribute)):
                is_attribute = isinstance(member, property | cached_property)
                yield f"jackreg.{name}.{attribute}", FOR_ATTRIBUTES if is_attribute else set()


def test_the_api_pages_list_every_public_name():
    assert set(jackreg.__all__) - {"datasets"} <= set(LISTED)


@pytest.mark.parametrize(
    ("name", "excused"), [pytest.param(*each, id=each[0]) for each in public_objects()]
)
def test_numpydoc(name, excused):
    assert [error for error in validate(name)["errors"] if error[0] not in OPTIONAL | excused] == []
