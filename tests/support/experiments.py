"""A replicated factorial experiment, and its estimated weighted least squares by definition."""

from itertools import product

import numpy as np
import pandas as pd
from oracles import lstsq


def factorial(k):
    return np.array([[1, *levels] for levels in product([-1.0, 1.0], repeat=k)])


X = factorial(3)


def responses(m, seed=0):
    return (X @ [1, 2, 3, 4])[:, None] + np.random.default_rng(seed).normal(
        size=(8, m)
    ) * np.arange(1, 9)[:, None]


def long(table):
    cell, run = np.indices(table.shape).reshape(2, -1)
    return pd.DataFrame(X[cell, 1:], columns=list("abc")).assign(
        y=table.ravel(), run=run, cell=cell
    )


def ewls(table):
    root = np.sqrt(np.sum(~np.isnan(table), axis=1) / np.nanvar(table, axis=1, ddof=1))
    return lstsq(X * root[:, None], np.nanmean(table, axis=1) * root)
