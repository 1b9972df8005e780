"""JEWLS with one huge response in a cell, against refits in rational arithmetic."""

import numpy as np
import pytest
from exact import Fit, rational
from oracles import close

import jackreg
from jackreg import JackknifeError

X = np.array([[1.0, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]])
# With a stray in every cell, the slopes vary by less than the rounding of the cell means.
WHOLE_RUN = pytest.param("a whole run", marks=pytest.mark.filterwarnings("ignore:.*is degenerate"))


def table(stray, cells=4):
    y = np.random.default_rng(0).normal(size=(10, 4)).T[:cells].copy()
    y[0, 0] = stray
    return y


def exact(x, rows):
    rows = [rational(row) for row in rows]
    means = np.array([row.sum() / len(row) for row in rows])
    weights = [
        len(row) * (len(row) - 1) / ((row - mean) ** 2).sum()
        for row, mean in zip(rows, means, strict=True)
    ]
    return Fit(rational(x), means, np.array(weights)).known_params


def deletions(x, y, method):
    if method == "single":
        return [
            exact(x, [np.delete(row, j) if k == i else row for k, row in enumerate(y)])
            for i, j in np.ndindex(y.shape)
        ]
    gone = range(10) if method == "delete-one" else [slice(5), slice(5, 10)]
    return [exact(x, np.delete(y, columns, axis=1)) for columns in gone]


@pytest.mark.parametrize("method", ["delete-one", "single", "halves"])
@pytest.mark.parametrize("stray", [1e3, 1e5, 1e13, 1e14, 9.96921e36, -3.4e38])
@pytest.mark.parametrize("design", ["one stray", "two cells", WHOLE_RUN])
def test_deletions_are_exact(method, stray, design):
    x, y = (X[:2, :1], table(stray, 2)) if design == "two cells" else (X, table(stray))
    if design == "a whole run":
        y[:, 0] = stray
    expected = np.array(deletions(x, y, method))
    found = np.asarray(jackreg.JEWLS(y, x).fit(method=method).params_deleted)
    # A full fit that follows the strays is only known to their last digits.
    close(found, expected, 1e-9, atol=1e-12 * np.abs(exact(x, y)).max())


def test_a_cell_that_is_constant_without_its_stray_is_still_refused():
    y = table(1e14)
    y[0, 1:] = [0.3, 0.1 + 0.2, 0.3] * 3
    with pytest.raises(JackknifeError, match="is zero after one deletion"):
        jackreg.JEWLS(y, X).fit()


@pytest.mark.parametrize("method", ["delete-one", "single", "halves"])
@pytest.mark.parametrize("stray", [1e14, 9.96921e36])
def test_a_stray_in_a_saturated_model_leaves_the_other_coefficients_alone(method, stray):
    x, y = np.column_stack([X, X[:, 1] * X[:, 2]]), table(stray)[::-1]
    found = np.asarray(jackreg.JEWLS(y, x).fit(method=method).params_deleted)
    close(found[:, :3], np.array(deletions(x, y, method))[:, :3], 1e-9)
