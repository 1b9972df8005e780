"""Warnings about the spelling of group labels, and the remedies that they name."""

import re

import numpy as np
import pandas as pd
import pytest
from oracles import frame

import jackreg
from jackreg import JackknifeError, JackknifeWarning


def fit(column):
    return jackreg.ols("y ~ x", frame().assign(g=column)).fit(cov_kwds={"groups": "g"})


@pytest.mark.parametrize(
    ("labels", "numeric"),
    [
        ([1.0, "1", 2, 3], True),
        (["1.0", "1", "2", "3"], True),
        ([1, " 1", 2.5, "3"], True),
        ([1.0, "1", "b", "c"], False),
        ([1.0, "1", "01", "2"], False),
        (["Stra\u00dfe", "STRASSE ", "b", "c"], False),
        ([pd.Timestamp("2020-01-02"), "2020-01-02", "b", "c"], False),
    ],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_the_named_remedy_merges_the_pair_alone_and_keeps_missing_labels(labels, numeric, dtype):
    column = pd.Series(labels * 10, dtype=object).astype(dtype)
    with pytest.warns(JackknifeWarning, match="count apart") as caught:
        assert fit(column).n_groups == 4
    remedy = re.search(r"pd.to_numeric\(column\)|column\.map.*\)", str(caught[0].message))[0]
    assert ("to_numeric" in remedy) == numeric
    assert fit(eval(remedy, {"pd": pd, "column": column})).n_groups == 3
    column[5] = np.nan
    with pytest.raises(JackknifeError, match="is missing in row 5"):
        fit(eval(remedy, {"pd": pd, "column": column}))


@pytest.mark.parametrize("text", ["nan", "NaN", " NAN", "<NA>", "NaT"])
def test_a_missing_value_spelt_as_text_is_named(text):
    with pytest.warns(JackknifeWarning, match=f"column 'g'.* has the text '{text}'"):
        assert fit([text, "a", "b", "c"] * 10).n_groups == 4


def test_labels_that_only_resemble_those_draw_no_warning():
    assert fit(["Nat", "nanny", "NA", "1.1", "1.10", "1", "10", "01"] * 5).n_groups == 8
