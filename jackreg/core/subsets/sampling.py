"""Sources of subsets: all of them, uniform draws, and Shao's determinant-weighted draws."""

from collections.abc import Iterator
from itertools import chain, combinations, islice
from math import comb, lgamma
from typing import Any

import numpy as np

from jackreg.core.arrays import Array, Ints, ceil_div, squares
from jackreg.errors import JackknifeError

#: Sampling without a budget stops at this relative Monte Carlo error of each standard error.
TARGET_ERROR = 0.01
#: Seeds are below this, so that they fit in a signed 64-bit integer.
_SEED_LIMIT = 2**63
#: A count whose logarithm is above this is beyond any budget, and not worth computing exactly.
_ASTRONOMICAL_LOG = 200
#: A row with a smaller share of its squared length outside those drawn is in their span.
_SPANNED_SHARE = 1e-20


def seed_from(rng: Any) -> int:
    """One seed from the user's `rng`, so that draws can be replayed instead of stored."""
    try:
        return int(np.random.default_rng(rng).integers(_SEED_LIMIT))
    except (TypeError, ValueError) as error:
        raise JackknifeError(
            f"rng={rng!r} is not valid. Give a non-negative integer, a numpy Generator or None."
        ) from error


def subset_count(n: int, d: int) -> float:
    """n choose d, and infinity when that is astronomical."""
    log_count = lgamma(n + 1) - lgamma(d + 1) - lgamma(n - d + 1)
    return comb(n, d) if log_count < _ASTRONOMICAL_LOG else np.inf


def all_subsets(n: int, d: int, size: int) -> Iterator[Ints]:
    """Every subset of d out of n, in lexical order, `size` at a time."""
    stream = chain.from_iterable(combinations(range(n), d))
    while len(flat := np.fromiter(islice(stream, max(size, 1) * d), dtype=np.intp)):
        yield flat.reshape(-1, d)


def uniform_subsets(rng: np.random.Generator, n: int, d: int, spared: Ints) -> Ints:
    """For each row of `spared`, d of the other indices below n, uniformly and in order."""
    count, p = spared.shape
    drawn = np.empty((count, d), dtype=np.intp)
    if d * d <= n - p:
        todo = np.arange(count)
        while len(todo):
            drawn[todo] = np.sort(rng.integers(n - p, size=(len(todo), d)), axis=1)
            todo = todo[(np.diff(drawn[todo], axis=1) == 0).any(axis=1)]
        for column in np.sort(spared, axis=1).T:
            drawn += drawn >= column[:, None]
        return drawn
    free = np.ones(n, dtype=bool)
    for row, skip in zip(drawn, spared, strict=True):
        chosen = np.zeros(n - p, dtype=bool)
        chosen[rng.choice(n - p, d, replace=False, shuffle=False)] = True
        free[skip] = False
        row[:] = np.flatnonzero(free)[np.flatnonzero(chosen)]
        free[skip] = True
    return drawn


def spanning_rows(rng: np.random.Generator, q: Array, cumulative: Array, count: int) -> Ints:
    """`count` exact draws from the determinantal process with kernel QQ'.

    A row is proposed in proportion to its leverage (`cumulative` sums them), and accepted with
    the share of its length that lies outside the rows drawn so far. No draw visits all rows.
    """
    rank = q.shape[1]
    drawn = np.empty((count, rank), dtype=np.intp)
    spanned = np.zeros((count, rank, rank))
    for k in range(rank):
        todo, tries = np.arange(count), ceil_div(rank, rank - k)
        while len(todo):
            draws = rng.random((2, len(todo), tries))
            proposed = np.searchsorted(cumulative[:-1], draws[0] * cumulative[-1], side="right")
            vectors, known = q[proposed], spanned[todo, :k]
            outside = vectors - vectors @ known.swapaxes(1, 2) @ known
            accepted = squares(outside) > (draws[1] + _SPANNED_SHARE) * squares(vectors)
            done = np.flatnonzero(accepted.any(axis=1))
            first = accepted[done].argmax(axis=1)
            drawn[todo[done], k] = proposed[done, first]
            fresh = outside[done, first]
            spanned[todo[done], k] = fresh / np.sqrt(squares(fresh))[:, None]
            todo = np.delete(todo, done)
    return drawn


def volume_subsets(
    rng: np.random.Generator, q: Array, one_minus_w: Array, d: int, count: int
) -> Ints:
    """`count` exact draws of d rows, in proportion to |I - H_DD|, for d^2 up to n - p.

    Rows are proposed one by one in proportion to 1 - w. The product of those bounds the
    determinant (Hadamard), and over half of the proposals are accepted.
    """
    cumulative = np.cumsum(one_minus_w)
    drawn, todo = np.empty((count, d), dtype=np.intp), np.arange(count)
    while len(todo):
        points = rng.random((len(todo), d)) * cumulative[-1]
        proposed = drawn[todo] = np.sort(np.searchsorted(cumulative[:-1], points, side="right"))
        scaled = q[proposed] / np.sqrt(one_minus_w[proposed])[:, :, None]
        correlations = -(scaled @ scaled.swapaxes(1, 2))
        correlations[:, np.arange(d), np.arange(d)] = 1
        repeats = (np.diff(proposed) == 0).any(axis=1)
        todo = todo[repeats | (rng.random(len(todo)) >= np.linalg.det(correlations))]
    return drawn


def monte_carlo_error(second: Array, fourth: Array, draws: int, least: Array | float = 0) -> float:
    """The largest relative error of a standard error, from the draws' mean squares and fourths.

    `least` is a known lower bound on the relative variance of one draw's square.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = np.maximum(fourth / second**2 - 1, least)
    return float(np.sqrt(relative[second > 0].max(initial=0) / draws) / 2)
