"""A kind of fit takes one class: the steps in docs/development.md, for a geometric mean."""

import numpy as np
import pandas as pd
from oracles import close

import jackreg
from jackreg.analysis.derived.function_jackknife import jackknife_function
from jackreg.analysis.derived.user_function import Function
from jackreg.analysis.interface import Analysis
from jackreg.core.deletions import Deletions
from jackreg.core.linear.least_squares import solve
from jackreg.core.rows import Rows
from jackreg.inputs.labels import Labels, UnitLabels
from jackreg.inputs.options import DEFAULT, REFITTED
from jackreg.report.diagnostics import brief_additions


def geometric_mean(values):
    return np.exp(np.log(values).mean())


class GeometricMean(Analysis):
    offered, model_name, has_data = REFITTED, "a geometric mean", True
    labels, usual_root = Labels(["mean"], pandas=False), np.ones((1, 1))

    def __init__(self, y):
        super().__init__(np.array([geometric_mean(y)]), solve(Rows(np.ones((len(y), 1)), y)))
        self.y = y

    def unit_labels(self, groups):
        return UnitLabels("row", pd.RangeIndex(len(self.y)))

    def read_groups(self, groups):
        raise jackreg.JackknifeError("It takes no groups.")

    def refit_units(self, method):
        deleted = np.array([[geometric_mean(np.delete(self.y, i))] for i in range(len(self.y))])
        steps = (deleted - self.params) @ self.solution.factor.T
        return Deletions(steps, self.solution.estimable)


def test_deletions_alone_give_the_covariance_tables_and_functions():
    y = np.random.default_rng(0).lognormal(size=15)
    analysis, expected = GeometricMean(y), jackreg.jackknife_statistic(y, geometric_mean)
    close(analysis.activate(DEFAULT).distribution.errors(), [expected.bse])
    close(analysis.pseudovalue_table("balanced")[:, 0], expected.pseudovalues())
    assert f"{expected.bse:.4f}" in str(brief_additions(analysis).tables[0])
    logarithm = Function(np.log, False, analysis.labels, analysis.params)
    errors = jackknife_function(analysis, DEFAULT, logarithm).distribution.errors()
    close(errors, [np.log(y).std(ddof=1) / 15**0.5])
