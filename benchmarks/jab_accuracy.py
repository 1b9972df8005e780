"""How near JAB, WJAB and the debiased JAB come to the jackknife that they estimate.

For a mean, the bootstrap standard error with infinitely many resamples is known, and so is its
jackknife. Each cell is the median ratio to that value, and in brackets the root mean square of
the ratio less 1. This prints the table of docs/bootstrap.md.
"""

import warnings

import numpy as np
from harness import print_headings, print_row

import jackreg

RUNS = 100


def ratios(rng: np.random.Generator, n: int, count: int) -> np.ndarray:
    x, indices = rng.normal(size=n), rng.integers(n, size=(count, n))
    res = jackreg.jackknife_after_bootstrap(
        x, np.mean, indices=indices, replicates=x[indices].mean(axis=1)
    )
    variances = (x @ x - x**2) / (n - 1) - ((x.sum() - x) / (n - 1)) ** 2
    true = np.sqrt((n - 1) * np.var(np.sqrt(variances / (n - 1))))
    return np.array([res.se_jab, res.se_wjab(), res.se_debiased]) / true


if __name__ == "__main__":
    warnings.simplefilter("ignore", jackreg.JackknifeWarning)
    generator = np.random.default_rng(0)
    print_headings(["n", "B", "`se_jab`", "`se_wjab()`", "`se_debiased`"])
    for size in (20, 100, 500):
        for resamples in (20, 50, 100, 500, 2000):
            runs = np.array([ratios(generator, size, resamples) for _ in range(RUNS)])
            cells = [
                f"{np.median(own):.1f} ({np.mean((own - 1) ** 2) ** 0.5:.1f})" for own in runs.T
            ]
            print_row([str(size), f"{resamples:,}", *cells])
