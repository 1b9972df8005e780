"""Generated panels, and the regression with all their dummies, done literally."""

from typing import NamedTuple

import numpy as np
import pandas as pd

LAYOUTS = ["nested", "crossing", "workers", "three factors", "disconnected", "one factor"]


class Panel(NamedTuple):
    data: pd.DataFrame
    absorb: list[str]


def panel(layout="crossing", seed=0, n=90, groups=6, units=14):
    """Unbalanced, with singletons. `unit` has the most levels, and `g` is the group."""
    rng = np.random.default_rng(seed)
    unit = np.r_[np.arange(units), rng.integers(units - 2, size=n - units)]
    year, firm = rng.integers(4, size=n), rng.integers(7, size=n)
    g = rng.permutation(np.arange(n) % groups) if layout != "nested" else unit % groups
    if layout == "workers":
        firm = np.where(rng.random(n) < 0.75, unit % 7, firm)
        g = np.where(rng.random(n) < 0.6, firm % groups, g)
    if layout == "disconnected":
        firm = 3 * (unit % 3) + rng.integers(3, size=n)
    x, z = rng.lognormal(size=n) + unit / 5, rng.normal(size=n) + year
    y = x - z + np.sin(unit) + np.cos(firm) + year + rng.normal(size=n) * (0.3 + x / 3)
    columns = {"y": y, "x": x, "z": z, "unit": unit, "year": year, "firm": firm, "g": g}
    data = pd.DataFrame(columns | {"w": rng.uniform(0.2, 3, n)}).sample(frac=1, random_state=seed)
    absorb = {
        "workers": ["firm", "unit"],
        "three factors": ["unit", "firm", "year"],
        "disconnected": ["unit", "firm"],
        "one factor": ["unit"],
    }
    return Panel(data, absorb.get(layout, ["unit", "year"]))


def dummies(data, absorb):
    factors = [data[name.split(":")].astype(str).agg("/".join, axis=1) for name in absorb]
    return np.hstack([pd.get_dummies(factor).to_numpy(float) for factor in factors])


def with_dummies(data, slopes, absorb, weights=None, response="y"):
    """The weighted design, slopes first, and the weighted response."""
    root = np.ones(len(data)) if weights is None else np.sqrt(data[weights].to_numpy())
    x = np.hstack([data[slopes].to_numpy(float), dummies(data, absorb)])
    return x * root[:, None], data[response].to_numpy() * root


def _small_panel():
    """20 units in 10 periods, with a response y, a count c, an instrument q for x, and weights."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(20), 10), "t": np.tile(range(10), 20)})
    data["x"], data["y"] = rng.normal(size=200), rng.normal(size=200)
    data["c"] = rng.poisson(np.exp(1 + data["x"] / 2))
    return data.assign(q=data["x"] + rng.normal(size=200), w=rng.uniform(1, 2, 200))


SMALL_PANEL = _small_panel()
