"""Large likelihood fits, their literal refits by statsmodels, and the work that deletions take."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import statsmodels.api as sm

from jackreg.core.linear.least_squares import solve
from jackreg.core.refits.problem import delete_units
from jackreg.core.rows import Rows
from jackreg.models.glm.likelihoods import likelihood

NO_ROWS = np.zeros(0, int)

#: The promise: the error of a deletion, as a share of its length.
TOLERANCE = 1e-6
#: statsmodels' own refits are good to about this share of a deletion.
ORACLE_ERROR = 2e-8
#: The rounding error of an estimate, in standard errors. Some deletions move it by no more.
ROUNDING = 1e-13


def regressors(kind, n, p=5, seed=0):
    """A design with a constant, and a linear predictor for it."""
    rng = np.random.default_rng(seed)
    x, slopes = sm.add_constant(rng.normal(size=(n, p - 1))), np.linspace(-0.4, 0.4, p)
    if kind == "skewed":
        x[:, 1:], slopes = np.exp(1.5 * x[:, 1:]), slopes / 20
    elif kind == "heavy tails":
        x[:, 1], slopes[1] = rng.standard_cauchy(n), 0
    elif kind == "rare events":
        slopes[0] = np.log(80 / n)
    elif kind == "rare dummies":
        x[:, 1], x[:, 2] = np.arange(n) < 20, np.arange(n) % 50 == 0
    elif kind == "collinear":
        x[:, 2] = 50 + x[:, 1] + x[:, 2] / 100
        slopes[2] = 0
    elif kind == "nearly separated":
        slopes *= 25
    elif kind == "no effects":
        slopes *= 0
    else:
        assert kind == "normal"
    eta = x @ slopes * min(1, (5 / p) ** 0.5)
    return x, eta if kind == "nearly separated" else np.minimum(eta, 3)


@dataclass
class Sample:
    """A model's data. `columns` are its offsets and weights; `family` may be a discrete model."""

    y: np.ndarray
    x: np.ndarray
    family: object
    columns: dict = field(default_factory=dict)
    start: np.ndarray | None = None

    def model(self):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sm.tools.sm_exceptions.DomainWarning)
            if isinstance(self.family, type):
                return self.family(self.y, self.x, **self.columns)
            return sm.GLM(self.y, self.x, self.family, **self.columns)

    @cached_property
    def fit(self):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if isinstance(self.family, type):
                return self.model().fit(self.start, disp=0, tol=1e-13, maxiter=50)
            return self.model().fit(self.start, tol=1e-14, tol_criterion="params", maxiter=40)

    def without(self, unit, codes=None):
        """The sample without a group, or without one copy of a row."""
        columns, kept = dict(self.columns), np.arange(len(self.y)) != unit
        if codes is not None:
            kept = codes != unit
        elif "freq_weights" in columns:
            columns["freq_weights"] = columns["freq_weights"] - ~kept
            kept = columns["freq_weights"] > 0
        columns = {name: column[kept] for name, column in columns.items()}
        return Sample(self.y[kept], self.x[kept], self.family, columns, self.fit.params)

    def problem(self, params=None):
        """The core's problem, started at its own solution."""
        model = self.model()
        params = self.fit.params if params is None else params
        design = solve(Rows(self.x, np.zeros(len(self.x))))
        first = likelihood(model, params, design, NO_ROWS)
        return likelihood(
            model, params + design.basis @ first.solve(first.copies).step, design, NO_ROWS
        )


def telling_units(bounded, count=2):
    """Of the accepted units: those of the greatest bounds and steps, and some ordinary ones."""
    units = np.flatnonzero(np.isfinite(bounded.errors))
    worst, longest = bounded.errors[units], np.square(bounded.steps[units]).sum(axis=1)
    chosen = [*np.argsort(worst)[-count:], *np.argsort(longest)[-count:], 0, len(units) // 2]
    return np.unique(units[chosen])


def check_bounds(sample, codes=None, most_left=0):
    """Nearly all deletions are bounded, and statsmodels' refits lie within those bounds."""
    problem = sample.problem()
    bounded = problem.shortcut(codes, problem.copies, 1, False)
    accepted = np.isfinite(bounded.errors)
    assert np.count_nonzero(~accepted) <= most_left
    assert bounded.errors[accepted].max() <= TOLERANCE
    # Lengths are measured by the observed information.
    root = np.linalg.cholesky(-sample.fit.model.hessian(sample.fit.params)).T
    for unit in telling_units(bounded):
        literal = sample.without(unit, codes).fit.params - sample.fit.params
        error = problem.design.basis @ bounded.steps[unit] - literal
        allowed = (bounded.errors[unit] + ORACLE_ERROR) * np.linalg.norm(root @ literal)
        assert np.linalg.norm(root @ error) <= allowed + ROUNDING


def scores_per_row(problem, codes=None):
    """How often the deletions evaluate each row's score. A refit alone takes 3 or more."""
    sizes = []

    def counted(y, eta):
        sizes.append(eta.size)
        return problem.score(y, eta)

    watched = replace(problem, score=counted)
    delete_units(watched, problem.design.estimable, codes, problem.copies, progress=False)
    return sum(sizes) / len(problem.y)
