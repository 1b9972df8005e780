"""A dict of columns as the data of a statistic, and objects that are no data."""

import numpy as np
import pandas as pd
import pytest
from oracles import close, frame

import jackreg
from jackreg import JackknifeError, JackknifeWarning


def bootstrap(data, statistic):
    return jackreg.jackknife_after_bootstrap(data, statistic, n_resamples=100, rng=0)


both = pytest.mark.parametrize("method", [jackreg.jackknife_statistic, bootstrap])
X = frame()["x"].to_numpy()


@both
@pytest.mark.parametrize("kind", [np.array, list, pd.Series])
def test_columns_keep_their_own_type(method, kind):
    # NumPy's std divides by n, and pandas' by n - 1.
    found = method({"a": kind(X), "matrix": np.ones((40, 2))}, lambda s: s["a"].std())
    expected = method(kind(X), lambda a: a.std())
    close([found.params, found.bse], [expected.params, expected.bse])


def test_groups_may_name_a_column():
    data = frame()
    columns = {"x": X, "g": data["g"].tolist(), "matrix": np.ones((40, 2))}
    found, expected = (
        jackreg.jackknife_statistic(each, lambda s: s["x"].mean(), groups="g")
        for each in (columns, data)
    )
    close(found.bse, expected.bse)


@both
def test_skipped_rows_are_found(method):
    with pytest.warns(JackknifeWarning, match="skips row 40"):
        found = method({"a": np.r_[X, np.nan]}, lambda s: np.nanmean(s["a"]))
    close(found.bse, method(X, np.mean).bse)


@both
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (jackreg.ols("y ~ x", frame()).fit(), "type JackknifeResults.*use jackreg.jackknife"),
        (None, "data is of type NoneType, which is not rows of data"),
        ("data.csv", "of type str"),
        ({1.0, 2.0}, "of type set"),
        ({}, "empty dict"),
        ({"a": X, "b": 3}, r"data\['b'\] is of type int"),
        ({"a": X, "b": X[1:]}, r"columns of data have lengths \[40, 39\]"),
    ],
)
def test_what_is_no_data_is_refused_by_its_type(method, data, message):
    with pytest.raises(JackknifeError, match=message):
        method(data, np.mean)
