"""Literal refits in rational arithmetic, which no row is too extreme for."""

from fractions import Fraction
from itertools import combinations

import numpy as np

rational = np.vectorize(Fraction, otypes=[object])


def echelon(matrix, width):
    """The reduced row echelon form on the first `width` columns, its pivots and their product."""
    matrix, pivots, volume = matrix.copy(), [], Fraction(1)
    for column in range(width):
        top = len(pivots)
        found = [i for i in range(top, len(matrix)) if matrix[i, column]]
        if not found:
            continue
        matrix[[top, found[0]]] = matrix[[found[0], top]]
        volume *= abs(matrix[top, column])
        matrix[top] = matrix[top] / matrix[top, column]
        for i in range(len(matrix)):
            if i != top and matrix[i, column]:
                matrix[i] = matrix[i] - matrix[i, column] * matrix[top]
        pivots.append(column)
    return matrix, pivots, volume


class Fit:
    """Weighted least squares; of least norm if the columns are aliased."""

    def __init__(self, x, y, weights):
        p, gram = x.shape[1], (x.T * weights) @ x
        reduced, pivots, volume = echelon(gram, p)
        null = rational(np.eye(p, dtype=int).tolist())
        null[pivots] -= reduced[: len(pivots)]
        self.unknown = (null != 0).any(axis=1)
        self.volume = volume * (len(pivots) == p)
        identity = rational(np.eye(p, dtype=int).tolist())
        self.inverse = echelon(np.hstack([gram + null @ null.T, identity]), p)[0][:, p:]
        self.map = self.inverse @ (x.T * weights)
        self.params = self.map @ y

    @property
    def known_params(self):
        return np.where(self.unknown, np.nan, self.params.astype(float))


class Exact:
    """A regression and each of its deletions."""

    def __init__(self, x, y, weights=None, groups=None):
        self.x, self.y = rational(np.asarray(x, float)), rational(np.asarray(y, float))
        self.weights = rational(np.ones(len(y)) if weights is None else np.asarray(weights, float))
        self.groups = np.arange(len(y)) if groups is None else np.asarray(groups)
        self.full = self.counting(np.ones(len(y)))
        self.refits = [self.counting(self.groups != g) for g in np.unique(self.groups)]
        self.shifts = np.array([fit.params - self.full.params for fit in self.refits])
        self.unknown = np.any([fit.unknown for fit in self.refits], axis=0)

    def counting(self, copies):
        return Fit(self.x, self.y, self.weights * np.asarray(copies, int).astype(object))

    @property
    def params_deleted(self):
        return np.array([fit.known_params for fit in self.refits])

    @property
    def room(self):
        """1 - leverage."""
        return 1 - (self.x * self.full.map.T).sum(axis=1)

    def cov(self, cov_type):
        count, shifts = len(self.shifts), self.shifts
        if cov_type == "jk-adjusted":
            return shifts.T @ shifts
        if cov_type == "jk-balanced":
            gaps = shifts - shifts.sum(axis=0) / count
            return gaps.T @ gaps * Fraction(count - 1, count)
        if cov_type == "jk-delete-d":
            return (shifts.T * self.room) @ shifts
        rank = sum(1 - self.room)
        return (shifts.T * self.room**2) @ shifts * count / (count - rank)

    def bse(self, cov_type):
        unknown = self.full.unknown if cov_type == "jk-adjusted" else self.unknown
        return np.where(unknown, np.nan, np.diag(self.cov(cov_type)).astype(float) ** 0.5)

    def hansen(self, j):
        """K and a of coefficient j."""
        maps = np.array([fit.map[j] - self.full.map[j] for fit in self.refits])
        pairs = (maps / self.weights) @ maps.T
        true = (self.full.map[j] / self.weights) @ self.full.map[j]
        trace = np.trace(pairs)
        return float(trace**2 / (pairs**2).sum()), float(trace / true) ** 0.5

    def wald(self, cov_type, columns):
        """The Wald statistic that these coefficients are zero."""
        cov, params = self.cov(cov_type)[np.ix_(columns, columns)], self.full.params[columns]
        return float(params @ echelon(np.column_stack([cov, params]), len(cov))[0][:, -1])

    def delete_d_bse(self, d):
        n, p = self.x.shape
        fits = [self.counting(~np.isin(np.arange(n), gone)) for gone in combinations(range(n), d)]
        total = sum(fit.volume * (fit.params - self.full.params) ** 2 for fit in fits)
        variances = total / sum(fit.volume for fit in fits) * (n - d - p + 1) / d
        return np.where(self.unknown, np.nan, variances.astype(float) ** 0.5)
