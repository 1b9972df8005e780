"""Every example runs: in docstrings, in the README and in the manual."""

import doctest
import importlib
import pkgutil
import runpy
from pathlib import Path

import numpy as np
import pytest

import jackreg

ROOT = Path(__file__).parent.parent
REFRESH = runpy.run_path(str(ROOT / "docs" / "refresh.py"))
PAGES = [page for page in REFRESH["PAGES"] if "```python" in page.read_text()]


@pytest.fixture(autouse=True)
def without_windows():
    REFRESH["plt"].switch_backend("Agg")
    yield
    REFRESH["plt"].close("all")


def test_docstring_examples():
    attempted = 0
    below = pkgutil.walk_packages(jackreg.__path__, "jackreg.")
    for name in ["jackreg", *(found.name for found in below)]:
        outcome = doctest.testmod(
            importlib.import_module(name), extraglobs={"jackreg": jackreg, "np": np}
        )
        assert not outcome.failed, name
        attempted += outcome.attempted
    assert attempted > 20


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_print_what_the_page_shows(page):
    assert REFRESH["refreshed"](page) == page.read_text(), "`make examples` updates the outputs"


def test_the_demo(capsys):
    runpy.run_path(str(ROOT / "examples" / "demo.py"))
    printed = capsys.readouterr().out
    assert all(figure in printed for figure in ("18.8702", "0.1193", "18.9356"))
