"""Results as release 0.1.0 saved them."""

import gzip
import json
import pickle
from importlib.metadata import version

import pytest
from oracles import DATA
from packaging.version import Version


def saved_in_format_1(kind):
    with gzip.open(DATA / "saved_format_1.pickle.gz") as file:
        fixture = pickle.load(file)
    for name, saved_with in json.loads(fixture["index"])["versions"].items():
        if Version(version(name)).release[:2] < Version(saved_with).release[:2]:
            pytest.skip(f"{name} cannot open the pickles of its later versions")
    return pickle.loads(fixture["pickles"][kind])
