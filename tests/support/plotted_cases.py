"""A result of every kind that has deletions, and some that are hard to plot."""

from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracles import frame

import jackreg


def grunfeld():
    return sm.datasets.grunfeld.load_pandas().data


def simulated(n, groups=60):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n)})
    data["g"] = np.arange(n) % groups
    data["y"] = data["x"] + rng.standard_t(5, n)
    data["won"] = (data["y"] > 0).astype(int)
    return data


def long_names(groups):
    data = simulated(300, groups)
    data["g"] = [
        f"The $_{{Consolidated}}$ Company no. {g} of Greater Manchester" for g in data["g"]
    ]
    data["a $\\frac$ regressor with a name that goes on and on, well past the frame"] = data["z"]
    exog = sm.add_constant(data.iloc[:, [0, -1]])
    return jackreg.OLS(data["y"] * 1e9, exog).fit(cov_kwds={"groups": data["g"]})


def by_firm(cov_type="jk-adjusted"):
    model = jackreg.ols("invest ~ value + capital", grunfeld())
    return model.fit(cov_type=cov_type, cov_kwds={"groups": "firm"})


def enlarger():
    return jackreg.ols("y ~ x", jackreg.datasets.enlarger()).fit()


def experiment():
    data = pd.DataFrame({"x": np.repeat([-1.0, 0, 1, 2], 8)})
    return data.assign(y=data["x"] + np.random.default_rng(2).normal(size=32) * (2 + data["x"]))


FITS = {
    "firms": by_firm,
    "enlarger": enlarger,
    "dummies": lambda: jackreg.ols("y ~ C(g) + x + z", simulated(600)).fit(),
    "many rows": lambda: jackreg.ols("y ~ x", simulated(100_000)).fit(),
    "long names": lambda: long_names(12),
    "many long names": lambda: long_names(60),
    "logit": lambda: jackreg.jackknife(smf.logit("won ~ x + z", simulated(150)).fit(disp=0)),
    "glm groups": lambda: jackreg.jackknife(
        smf.glm("won ~ x", simulated(200, 8), family=sm.families.Binomial()).fit(), groups="g"
    ),
    "rlm": lambda: jackreg.jackknife(smf.rlm("y ~ x", frame()).fit()),
    "stock": lambda: jackreg.ols("y ~ x", jackreg.datasets.miller()).fit(cov_type="HC1"),
    "arrays": lambda: jackreg.OLS(*np.split(simulated(50)[["y", "x"]].to_numpy(), 2, 1)).fit(),
}
ESTIMATES = {
    "delete-2": lambda: enlarger().delete_d(2),
    "delete-10": lambda: enlarger().delete_d(10, n_resamples=500, rng=0),
    "function": lambda: by_firm().nonlinear(lambda b: b["value"] / b["capital"]),
    "statistic": lambda: jackreg.jackknife_statistic(frame()["y"].to_numpy(), np.std),
    "statistic groups": lambda: jackreg.jackknife_statistic(
        grunfeld(), lambda own: own[["invest", "value"]].mean(), groups="firm"
    ),
    "statistic d": lambda: jackreg.jackknife_statistic(
        frame()["y"], np.median, d=20, n_resamples=300, rng=0
    ),
    "location": lambda: jackreg.hodges_lehmann(frame()["y"].to_numpy()),
    "shift": lambda: jackreg.hodges_lehmann(frame(12)["y"], frame(9, 1)["y"]),
    "rank regression": lambda: jackreg.rank_regression("y ~ x", frame()).fit(),
    "jewls": lambda: jackreg.jewls("y ~ x", experiment()).fit(),
    "jewls single": lambda: jackreg.jewls("y ~ x", experiment()).fit(method="single"),
}


@cache
def case(name):
    return (FITS | ESTIMATES)[name]()
