"""Slow, literal versions of what jackreg computes, and the data that the tests share."""

import json
import os
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

DATA = Path(__file__).parent.parent / "data"
TYPES = ["jk-balanced", "jk-weighted", "jk-delete-d", "jk-adjusted"]


def close(actual, expected, rtol=1e-9, atol=0.0):
    """Equal to `rtol`, relative to each entry or to a hundredth of the largest."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    finite = np.abs(expected[np.isfinite(expected)])
    floor = atol + rtol * finite.max(initial=0) / 100
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=floor)


def reference(name):
    folder = os.environ.get("JACKREG_REFERENCE")
    if not folder:
        pytest.skip("JACKREG_REFERENCE does not name the folder of outside reference data")
    return Path(folder) / name


def from_r():
    return json.loads((DATA / "r_values.json").read_text())


def frame(n=40, seed=0, groups=7):
    """Skewed regressors, unequal variances, unequal groups."""
    rng = np.random.default_rng(seed)
    g = np.sort(np.r_[np.arange(groups), rng.integers(groups, size=n - groups) // 2])
    x, z = rng.lognormal(size=n), rng.normal(size=n)
    y = 1 + 2 * x - z + rng.normal(size=n) * (0.3 + x) + rng.normal(size=groups)[g]
    f = np.resize(list("abc"), n)
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "f": f, "w": rng.uniform(0.2, 3, n)})


def design(res):
    return np.asarray(res.model.wexog), np.asarray(res.model.wendog)


def lstsq(x, y):
    return np.linalg.lstsq(x, y, rcond=1e-11)[0]


def refits(x, y, groups=None):
    groups = np.arange(len(y)) if groups is None else np.asarray(groups)
    return np.array([lstsq(x[groups != g], y[groups != g]) for g in np.unique(groups)])


def jackknife_cov(deleted, center=None):
    deleted = np.asarray(deleted).reshape(len(deleted), -1)
    gaps = deleted - (deleted.mean(axis=0) if center is None else center)
    return (len(deleted) - 1) / len(deleted) * gaps.T @ gaps


def leverage(x):
    return np.diag(x @ np.linalg.pinv(x))


def every_subset(x, y, d):
    """Each deleted subset, its determinant weight, its refit, and Shao's k."""
    n, p = x.shape
    subsets = list(combinations(range(n), d))
    kept = [np.delete(np.arange(n), subset) for subset in subsets]
    full = [np.linalg.matrix_rank(x[k]) == p for k in kept]
    weights = np.array([np.linalg.det(x[k].T @ x[k]) for k in kept]) * full
    fits = np.array([lstsq(x[k], y[k]) for k in kept])
    return np.array(subsets), weights / weights.sum(), fits, (n - d - p + 1) / d


def literal_cov(x, y, cov_type, groups=None):
    n, b, deleted = len(y), lstsq(x, y), refits(x, y, groups)
    gaps, room, p = deleted - b, 1 - leverage(x), np.linalg.matrix_rank(x)
    if cov_type == "jk-balanced":
        return jackknife_cov(deleted)
    if cov_type == "jk-weighted":
        return np.atleast_2d(np.cov((n * room[:, None] * gaps).T)) * (n - 1) / (n * (n - p))
    return gaps.T * room @ gaps if cov_type == "jk-delete-d" else gaps.T @ gaps


def contrast_maps(x, contrasts, groups=None):
    """Units x contrasts x n: the c_g for which r'(b_(g) - b) = c_g'y."""
    groups = np.arange(len(x)) if groups is None else np.asarray(groups)
    whole = np.linalg.pinv(x, rcond=1e-11)
    without = [np.linalg.pinv(x * (groups != g)[:, None], rcond=1e-11) for g in np.unique(groups)]
    return np.array([np.atleast_2d(contrasts) @ (own - whole) for own in without])


def hansen(x, r, groups=None):
    """K and a from their definition."""
    c = contrast_maps(x, r, groups)[:, 0]
    pairs = c @ c.T
    true = r @ np.linalg.pinv(x.T @ x) @ r
    return np.trace(pairs) ** 2 / np.sum(pairs**2), np.sqrt(np.trace(pairs) / true)


def wishart_df(x, contrasts, groups):
    """Pustejovsky and Tipton's degrees of freedom, from their definition."""
    maps = contrast_maps(x, contrasts, groups)
    values, vectors = np.linalg.eigh(np.einsum("gsn,gtn->st", maps, maps))
    maps = (vectors / np.sqrt(values)).T @ maps
    pairs = np.einsum("gsn,htn->ghst", maps, maps)
    variance = np.sum(np.einsum("ghss->gh", pairs) ** 2) + np.einsum("ghst,ghts->", pairs, pairs)
    return len(contrasts) * (len(contrasts) + 1) / variance
