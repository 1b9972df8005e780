"""The root of the ordinary jackknife's covariance for many units, against its formula."""

import numpy as np
import pytest
from oracles import close

from jackreg.core.deletions import balanced_root


@pytest.mark.parametrize("last_column", [1, 1e-9, np.nan])
def test_many_shifts_give_the_weighted_covariance(last_column):
    rng = np.random.default_rng(0)
    shifts = rng.normal(3, size=(200_000, 3)) * [1, 2, last_column]
    copies = rng.integers(1, 4, len(shifts))
    root = balanced_root(shifts, 1.0 * copies)
    expected = np.cov(shifts.T, fweights=copies, ddof=0) * (copies.sum() - 1)
    close(root.T @ root, expected)
    close(np.square(root[:, -1]).sum(), expected[-1, -1])
