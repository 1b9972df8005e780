"""Generated data with endogenous regressors, and two-stage least squares done literally."""

from typing import NamedTuple

import numpy as np
from oracles import lstsq
from panels import dummies, panel

import jackreg


def instrumented(layout="crossing", seed=0, n=120, groups=8, strength=3.0):
    """A panel in which d and e are endogenous, z1 to z3 are instruments, and x is exogenous."""
    data, absorb = panel(layout, seed, n, groups)
    rng = np.random.default_rng(seed + 1)
    z, (u, v1, v2) = rng.normal(size=(3, n)), rng.normal(size=(3, n))
    d = strength * (z[0] + 0.5 * z[2]) + 0.3 * data["x"] + np.cos(data["unit"]) + u + v1
    e = strength * (z[1] - 0.3 * z[0]) + data["year"] - u + v2
    y = data["y"] + d - 0.5 * e + u
    return data.assign(y=y, d=d, e=e, z1=z[0], z2=z[1], z3=z[2]), absorb


def two_stage(x, z, y):
    return lstsq(z @ lstsq(z, x), y)


class Literal(NamedTuple):
    """The weighted regressors with the slopes first, all the instruments, and the response."""

    x: np.ndarray
    z: np.ndarray
    y: np.ndarray

    @classmethod
    def of(cls, data, endogenous, exogenous, instruments, absorb=None, weights=None):
        """The columns are the endogenous ones, the exogenous ones, and a constant or dummies."""
        root = np.ones(len(data)) if weights is None else np.sqrt(data[weights].to_numpy())
        rest = np.ones((len(data), 1)) if absorb is None else dummies(data, absorb)
        x, z = (
            np.hstack([data[[*own, *exogenous]].to_numpy(float), rest]) * root[:, None]
            for own in (endogenous, instruments)
        )
        return cls(x, z, data["y"].to_numpy() * root)

    @property
    def params(self):
        return two_stage(*self)

    @property
    def fitted(self):
        return self.z @ lstsq(self.z, self.x)

    @property
    def resid(self):
        return self.y - self.x @ self.params

    def deleted(self, groups=None):
        groups = np.arange(len(self.y)) if groups is None else np.asarray(groups)
        kept = [groups != g for g in np.unique(groups)]
        return np.array([two_stage(self.x[own], self.z[own], self.y[own]) for own in kept])


def model_of(data, endogenous, exogenous, instruments, absorb=None, weights=None):
    formula = "y ~ " + " + ".join([*endogenous, *exogenous])
    return jackreg.iv(
        formula,
        data,
        endogenous=endogenous,
        instruments=instruments,
        absorb=absorb,
        weights=weights,
    )
