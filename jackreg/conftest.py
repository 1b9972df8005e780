"""Gives the docstring examples their imports."""

import numpy as np
import pytest

import jackreg


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jackreg=jackreg, np=np)
