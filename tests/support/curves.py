"""Curves for the tests of non-linear least squares, and their literal refits."""

import numpy as np
import pandas as pd
from scipy import optimize


def saturation(x, top, half):
    return top * x / (half + x)


def saturation_jacobian(x, top, half):
    return np.column_stack([x / (half + x), -top * x / (half + x) ** 2])


def rates(n=24, seed=0, spread=0.3):
    """Michaelis and Menten's curve, with unequal variances and six groups."""
    rng = np.random.default_rng(seed)
    x = np.geomspace(0.2, 12, n)
    y = saturation(x, 10, 2) + spread * rng.normal(size=n) * (0.5 + x / 8)
    table = {"x": x, "y": y, "g": np.arange(n) % 6, "w": rng.uniform(0.3, 3, n)}
    return pd.DataFrame(table, [f"run {i}" for i in range(n)])


def literal_fit(f, x, y, start, weights=None, bounds=(-np.inf, np.inf)):
    """scipy on these rows alone, with derivatives by complex steps."""
    root, x, y = (
        1 if weights is None else np.sqrt(np.asarray(weights)),
        np.asarray(x),
        np.asarray(y),
    )
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    fit = optimize.least_squares(lambda b: (f(x, *b) - y) * root, start, "cs", bounds, **tight)
    return fit.x


def literal_deletions(f, x, y, start, units=None, weights=None, **options):
    x, y = np.asarray(x), np.asarray(y)
    units = np.arange(len(y)) if units is None else np.asarray(units)
    weights = np.ones(len(y)) if weights is None else np.asarray(weights)
    kept = [units != unit for unit in np.unique(units)]
    return np.array([literal_fit(f, x[..., k], y[k], start, weights[k], **options) for k in kept])
