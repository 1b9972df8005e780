"""The recipe of docs/development.md, followed for a geometric mean."""

import pickle

import numpy as np
import pandas as pd
from oracles import close

import jackreg
from jackreg.core.deletions import Deletions
from jackreg.core.linear.least_squares import solve
from jackreg.core.rows import Rows
from jackreg.engine.fit import Fit
from jackreg.inputs.labels import Labels
from jackreg.inputs.options import REFITTED
from jackreg.results.fit_results import FitResults


def geometric_mean(values):
    return np.exp(np.log(values).mean())


class GeometricMean(Fit):
    offered, model_name = REFITTED, "a geometric mean"
    labels = Labels(["mean"], pandas=True)

    def __init__(self, y):
        design = solve(Rows(np.ones((len(y), 1)), y.to_numpy()))
        super().__init__(np.array([geometric_mean(y)]), design)
        self.y = y

    @property
    def row_index(self):
        return self.y.index

    def refit_units(self, method):
        codes = np.arange(len(self.y)) if method.groups is None else method.groups.codes
        deleted = [[geometric_mean(self.y[codes != unit])] for unit in np.unique(codes)]
        steps = (deleted - self.params) @ self.solution.factor.T
        return Deletions(steps, self.solution.estimable)


Y = pd.Series(np.random.default_rng(0).lognormal(size=24))


def test_one_class_gives_a_result_that_a_user_can_hold():
    res = pickle.loads(pickle.dumps(FitResults(GeometricMean(Y), "Geometric Mean")))
    expected = jackreg.jackknife_statistic(Y, geometric_mean)
    close(res.bse["mean"], expected.bse)
    close(res.pseudovalues()["mean"], expected.pseudovalues())
    assert f"{expected.bse:.4f}" in str(res.summary())
    close(res.nonlinear(lambda b: np.log(b["mean"])).bse, np.log(Y).std() / len(Y) ** 0.5)


def test_groups_need_no_further_code():
    first, second = Y.index % 6, Y.index // 6
    res = FitResults(GeometricMean(Y), "Geometric Mean", options={"groups": first})
    close(res.bse["mean"], jackreg.jackknife_statistic(Y, geometric_mean, groups=first).bse)
    assert list(res.group_table()["nobs"]) == [4] * 6
    assert "No. Groups" in str(res.summary())
    both = res.cov_jackknife(groups=[first, second])
    assert both.loc["mean", "mean"] >= res.bse["mean"] ** 2 * (1 - 1e-12)
