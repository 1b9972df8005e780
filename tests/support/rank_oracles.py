"""Rank estimates by their definitions: all pairs, literal roots and exact linear programmes."""

from itertools import combinations

import numpy as np
from scipy import optimize, sparse, stats


def pairs(x, y=None):
    return (
        (np.add.outer(x, x)[np.triu_indices(len(x))] / 2)
        if y is None
        else np.subtract.outer(x, y).ravel()
    )


def deletions(estimate, x, y=None):
    values = [estimate(np.delete(x, i), y) for i in range(len(x))]
    return np.array(
        values + [estimate(x, np.delete(y, j)) for j in range(0 if y is None else len(y))]
    )


LOCATION_PHI = {
    "normal": stats.norm.ppf,
    "winsorized-wilcoxon": lambda u: np.clip(u, 0.1, 0.9) - 0.5,
    "winsorized-normal": lambda u: stats.norm.ppf(np.clip(u, 0.1, 0.9)),
}


def literal_root(phi):
    def estimate(x, y):
        candidates = np.unique(pairs(x, y))
        trials = np.r_[(candidates[1:] + candidates[:-1]) / 2, candidates[-1] + 1][:, None]
        if y is None:
            ranks = stats.rankdata(np.abs(x - trials), method="ordinal", axis=1)
            values = np.sum(phi((ranks / (len(x) + 1) + 1) / 2) * np.sign(x - trials), axis=1)
        else:
            pooled = np.hstack([x - trials, np.tile(y, (len(trials), 1))])
            scores = phi(stats.rankdata(pooled, method="ordinal", axis=1) / (pooled.shape[1] + 1))
            values = scores[:, : len(x)].sum(axis=1)
        return (candidates[np.argmax(values < 1e-10)] + candidates[np.argmax(values < -1e-10)]) / 2

    return estimate


REGRESSION_PHI = {
    "wilcoxon": lambda u: u - 0.5,
    "normal": stats.norm.ppf,
    "winsorized-wilcoxon": lambda u: np.clip(u, 0.1, 0.9) - 0.5,
}


def scores_of(name, n):
    scores = REGRESSION_PHI[name](np.arange(1, n + 1) / (n + 1))
    return scores / np.sqrt(scores @ scores / (n + 1))


def least_dispersion(x, y, scores):
    """The dual of the assignment problem: minimise sum(u + v) with u_i + v_k >= a_k e_i."""
    n, p = x.shape
    eye, ones = sparse.identity(n), np.ones((n, 1))
    rows = sparse.hstack(
        [np.kron(x, scores[:, None]), sparse.kron(eye, ones), sparse.kron(ones, eye)]
    )
    cost = np.r_[np.zeros(p), np.ones(2 * n)]
    return optimize.linprog(cost, A_ub=-rows, b_ub=-np.kron(y, scores), bounds=(None, None)).fun


def weighted_median_slope(x, y):
    i, j = np.array([(i, j) for i, j in combinations(range(len(x)), 2) if x[i] != x[j]]).T
    slopes = (y[i] - y[j]) / (x[i] - x[j])
    order = np.argsort(slopes)
    mass = np.cumsum(np.abs(x[i] - x[j])[order]) / np.abs(x[i] - x[j]).sum()
    return slopes[order][[np.argmax(mass > 0.5 - 1e-12), np.argmax(mass > 0.5 + 1e-12)]].mean()
