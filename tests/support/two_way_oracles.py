"""Crossed data, and the two-way jackknife from literal refits."""

import numpy as np
import pandas as pd
from oracles import jackknife_cov, lstsq

BOTH = ["firm", "year"]


def crossed(layout="cells", seed=0, firms=7, years=6):
    """Unbalanced, with empty cells. The other cells hold one row each if `layout` is "rows"."""
    rng = np.random.default_rng(seed)
    cell = rng.permutation(firms * years)[: firms * years - 3]
    if layout != "rows":
        cell = np.r_[cell, rng.choice(cell, 2 * len(cell))]
    (firm, year), n = np.divmod(cell, years), len(cell)
    if layout == "nested":
        firm = cell // 2
        year = firm % years

    def shocks():
        return rng.normal(size=firm.max() + 1)[firm] + rng.normal(size=years)[year]

    x, z = (shocks() + rng.normal(size=n)) / 2, rng.normal(size=n)
    y = 1 + x - z + shocks() / 2 + rng.normal(size=n)
    columns = {"y": y, "x": x, "z": z, "firm": [f"f{i:02}" for i in firm], "year": 2000 + year}
    columns |= {"w": rng.uniform(0.2, 3, n), "count": rng.poisson(np.exp(1 + y / 4))}
    columns |= {"d": 1.0 * (y + 2 * rng.logistic(size=n) > 1), "plant": rng.integers(9, size=n)}
    return pd.DataFrame(columns, rng.permutation(n) + 100)


def least_squares(data):
    return lstsq(np.column_stack([np.ones(len(data)), data["x"], data["z"]]), data["y"])


class Literal:
    """`fit` is called on the data without each firm, each year and each cell."""

    def __init__(self, data, fit, center="mean"):
        self.params, self.center = np.ravel(fit(data), order="F"), center
        self.deleted = [
            np.array(
                [np.ravel(fit(data.drop(own.index)), order="F") for _, own in data.groupby(by)]
            )
            for by in ("firm", "year", BOTH)
        ]
        self.df = min(len(own) for own in self.deleted[:2]) - 1

    def terms(self, func=lambda b: b):
        center = None if self.center == "mean" else func(self.params)
        return [jackknife_cov([func(b) for b in own], center) for own in self.deleted]

    def candidates(self, func=lambda b: b):
        first, second, cells = self.terms(func)
        return first, second, first + second - cells

    def errors(self, func=lambda b: b):
        return np.sqrt(np.max([np.diag(own) for own in self.candidates(func)], axis=0))

    def cov(self, func=lambda b: b):
        cov = self.candidates(func)[2]
        np.fill_diagonal(cov, self.errors(func) ** 2)
        return cov

    def used(self):
        variances = [np.diag(own) for own in self.candidates()]
        return [[*BOTH, "three-term"][i] for i in np.argmax(variances, axis=0)]

    def walds(self, func, values=0):
        gaps = func(self.params) - values
        return [gaps @ np.linalg.solve(own, gaps) for own in self.candidates(func)]

    def wald(self, func, values=0):
        return min(each for each in self.walds(func, values) if each > 0)

    def bias(self, func=lambda b: b):
        first, second, cells = (
            (len(own) - 1) * (np.mean([func(b) for b in own], axis=0) - func(self.params))
            for own in self.deleted
        )
        return first + second - cells
