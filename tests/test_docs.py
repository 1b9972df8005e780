"""Every example runs: in docstrings, in the README and in the manual.

A `text` block that follows a `python` block is that block's real output.
"""

import doctest
import importlib
import pkgutil
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import jackreg

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.S | re.M)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if "```python" in page.read_text()
]


def lines(text):
    return [line.rstrip() for line in text.strip("\n").splitlines()]


def test_docstring_examples():
    attempted = 0
    for found in pkgutil.walk_packages(jackreg.__path__, "jackreg."):
        outcome = doctest.testmod(
            importlib.import_module(found.name), extraglobs={"jackreg": jackreg, "np": np}
        )
        assert not outcome.failed, found.name
        attempted += outcome.attempted
    assert attempted > 20


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {}
    for code, shown in EXAMPLE.findall(page.read_text()):
        exec(code, names)
        printed = capsys.readouterr().out
        if shown:
            assert lines(printed) == lines(shown)


def test_the_demo(capsys):
    runpy.run_path(str(ROOT / "examples" / "demo.py"))
    printed = capsys.readouterr().out
    assert all(figure in printed for figure in ("18.8702", "0.1193", "18.9356"))
