"""Generated regressions with the faults of real data."""

from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st


class Design(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    groups: np.ndarray | None


COLUMNS = ["normal", "ties", "square", "singleton", "rare", "nested", "crossing"]
FAULTS = ["one column", "two columns", "two rows", "with response", "weight", "light weight"]


def build(seed, n, columns, faults, size, grouped):
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.r_[0:4, 0:4, rng.integers(5, size=n - 8)])
    first, y, weights = rng.normal(size=n), rng.normal(size=n), np.ones(n)
    x = np.column_stack([np.ones(n), first, rng.uniform(1, 2, n)])
    for fault in faults:
        row, other = rng.choice(3, 2, replace=False)
        if fault == "weight":
            weights[row] = size
        elif fault == "light weight":
            weights[row] = 1 / size
        else:
            x[row, 1] = size - 1
        if fault == "two columns":
            x[row, 2] = size - 1
        elif fault == "two rows":
            x[other, rng.choice([1, 2])] = size - 1
        elif fault == "with response":
            y[row] = size - 1
    more = {
        "normal": rng.normal(size=n),
        "ties": rng.permutation(np.arange(n) % 3),
        "square": x[:, 1] ** 2,
        "singleton": np.arange(n) == rng.integers(4),
        "rare": np.isin(np.arange(n), [1, 5]),
        "nested": groups == 0,
        "crossing": np.arange(n) % 2,
    }
    x = np.column_stack([x, *(more[name] for name in columns)])
    return Design(x, y, weights, groups if grouped else None)


def designs(largest=15, grouped=None, faults=2):
    """An intercept, two regressors and up to two more, with extremes up to 10^largest."""
    return st.builds(
        build,
        seed=st.integers(0, 10**6),
        n=st.integers(12, 16),
        columns=st.lists(st.sampled_from(COLUMNS), max_size=2, unique=True),
        faults=st.lists(st.sampled_from(FAULTS), max_size=faults),
        size=st.integers(1, largest).map(lambda power: 10.0**power),
        grouped=st.booleans() if grouped is None else st.just(grouped),
    )
