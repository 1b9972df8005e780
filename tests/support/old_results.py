"""Results as earlier releases saved them."""

import gzip
import json
import pickle
from importlib.metadata import version

import pytest
from oracles import DATA
from packaging.version import Version


def saved_fixture(number):
    """The pickles of one format, by kind, and the values that they must still give."""
    with gzip.open(DATA / f"saved_format_{number}.pickle.gz") as file:
        fixture = pickle.load(file)
    index = json.loads(fixture["index"])
    for name, saved_with in index["versions"].items():
        if Version(version(name)).release[:2] < Version(saved_with).release[:2]:
            pytest.skip(f"{name} cannot open the pickles of its later versions")
    return fixture["pickles"], index["values"]


def saved_in_format_1(kind):
    return pickle.loads(saved_fixture(1)[0][kind])
