"""Seeded properties of JEWLS, general statistics, the bootstrap and the rank estimates.

Literal deletion is the oracle. Row order, index, shift, scale, container and saving change nothing.
"""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from oracles import close, jackknife_cov, lstsq
from rank_oracles import (
    LOCATION_PHI,
    deletions,
    least_dispersion,
    literal_root,
    pairs,
    scores_of,
    weighted_median_slope,
)

import jackreg

pl = pytest.importorskip("polars")
pytestmark = pytest.mark.filterwarnings("ignore::jackreg.JackknifeWarning")

generators = st.integers(0, 2**32).map(np.random.default_rng)
#: The step to which data are rounded, from heavy ties to none.
steps = st.sampled_from([1.0, 0.5, 0.1, 2.0**-40])
shifts = st.sampled_from([0, 0.7, 100, -1e4])
scales = st.sampled_from([1, -1, 0.1, 3, 1e-8, 1e8])
containers = st.sampled_from(["plain", "pandas", "repeated index", "polars"])


def rounded(values, step):
    return np.round(values / step) * step


def as_series(values, container):
    if container == "plain":
        return values
    if container == "polars":
        return pl.Series(values)
    return pd.Series(
        values, -np.arange(len(values)) % (3 if container == "repeated index" else 999)
    )


def as_table(columns, container):
    if container == "plain":
        return columns
    if container == "polars":
        return pl.DataFrame(columns)
    index = as_series(next(iter(columns.values())), container).index
    return pd.DataFrame(columns, index)


def with_warnings(call):
    """The result, and the first two words of each warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), [str(each.message).split()[:2] for each in caught]


def check_saved(res, *members):
    loaded = pickle.loads(pickle.dumps(res))
    assert str(loaded.summary()) == str(res.summary())
    for name in ("params", "bse", "pvalues", *members):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(res, name))


@st.composite
def samples(draw):
    rng, step = draw(generators), draw(steps)
    sizes = draw(st.lists(st.integers(3, 16), min_size=1, max_size=2))
    return [rounded(2 * rng.standard_t(3, n), step) for n in sizes]


@given(samples())
def test_hodges_lehmann_equals_literal_deletion(data):
    res = jackreg.hodges_lehmann(*data)
    deleted = deletions(lambda x, y: np.median(pairs(x, y)), *data)
    assert np.array_equal(res.params_deleted, deleted)
    parts = [part for part in np.split(deleted, [len(data[0])]) if len(part)]
    close(res.bse**2, sum(jackknife_cov(part)[0, 0] for part in parts), atol=1e-24)
    check_saved(res, "params_deleted")


@given(samples(), st.sampled_from(list(LOCATION_PHI)))
def test_r_estimates_equal_literal_deletion(data, scores):
    # In whole numbers, the oracle can tell which pair sums are tied.
    whole = [np.round(1e6 * sample) for sample in data]
    res = jackreg.r_estimate(*(sample / 1e6 for sample in whole), scores=scores)
    close(
        res.params_deleted, deletions(literal_root(LOCATION_PHI[scores]), *whole) / 1e6, atol=1e-13
    )
    check_saved(res, "params_deleted")


@given(
    samples(), st.sampled_from(["wilcoxon", *LOCATION_PHI]), generators, shifts, scales, containers
)
def test_rank_locations_are_equivariant(data, scores, rng, shift, scale, container):
    orders = [rng.permutation(len(sample)) for sample in data]
    moved = [
        as_series(scale * (s[o] + shift), container) for s, o in zip(data, orders, strict=True)
    ]
    res, warned = with_warnings(lambda: jackreg.r_estimate(*data, scores=scores))
    other, again = with_warnings(lambda: jackreg.r_estimate(*moved, scores=scores))
    order = np.concatenate([orders[0], *(len(data[0]) + each for each in orders[1:])])
    level = shift * (len(data) == 1)
    close(other.params_deleted / scale - level, res.params_deleted[order], atol=1e-10)
    close([other.bse / abs(scale), other.df], [res.bse, res.df], 1e-7)
    assert again == warned


@st.composite
def regressions(draw):
    rng, n, slopes = draw(generators), draw(st.integers(8, 20)), draw(st.integers(1, 3))
    x = np.column_stack([rounded(rng.normal(size=n), draw(steps)) for _ in range(slopes)])
    design = np.column_stack([np.ones(n), x])
    assume(all(np.linalg.matrix_rank(np.delete(design, i, 0)) > slopes for i in range(n)))
    return x, rounded(x @ rng.integers(2, size=slopes) + rng.standard_t(3, n), draw(steps))


def rank_fit(x, y, scores, container="plain"):
    columns = {f"x{j}": column for j, column in enumerate(x.T)}
    data = as_table(columns | {"y": y}, container)
    return jackreg.rank_regression(f"y ~ {' + '.join(columns)}", data, scores=scores).fit()


rank_scores = st.sampled_from(["wilcoxon", "normal", "winsorized-wilcoxon"])


@given(regressions(), rank_scores, st.integers(0, 7))
def test_a_rank_regressions_deletion_is_a_literal_minimiser(data, scores, row):
    res = rank_fit(*data, scores)
    x, y = (np.delete(each, row, axis=0) for each in data)
    intercept, *slopes = res.params_deleted.iloc[row]
    weights = scores_of(scores, len(y))
    close(np.sort(y - x @ slopes) @ weights, least_dispersion(x, y, weights), 1e-8, 1e-10)
    close(intercept, np.median(y - x @ slopes), atol=1e-10)
    if len(slopes) == 1 and scores == "wilcoxon":
        close(slopes[0], weighted_median_slope(x[:, 0], y), atol=1e-10)
    check_saved(res, "params_deleted", "resid")


@given(regressions(), rank_scores, generators, shifts, scales, containers)
def test_rank_regression_is_equivariant(data, scores, rng, shift, scale, container):
    (x, y), order = data, rng.permutation(len(data[1]))
    res, warned = with_warnings(lambda: rank_fit(x, y, scores))
    other, again = with_warnings(
        lambda: rank_fit(x[order], scale * (y[order] + shift), scores, container)
    )
    level = shift * np.eye(len(res.params))[0]
    close(other.params / scale - level, res.params, atol=1e-8)
    close(other.params_deleted / scale - level, res.params_deleted.iloc[order], atol=1e-8)
    close(other.bse / abs(scale), res.bse, 1e-6)
    assert again == warned


@st.composite
def experiments(draw):
    """A design and its table of responses, in which no deletion leaves a constant cell."""
    rng, cells, runs = draw(generators), draw(st.integers(2, 6)), draw(st.integers(4, 8))
    noise = rng.normal(size=(cells, runs)) * rng.uniform(2, 20, (cells, 1))
    table = rounded(noise + np.arange(cells)[:, None], draw(steps))
    assume(all(len(set(row)) > 2 for row in table))
    return np.vander(np.arange(cells), 2, increasing=True), table


def jewls_fit(table, method, order=slice(None), container="plain"):
    cell, run = np.indices(table.shape).reshape(2, -1)
    columns = {"x": cell[order], "run": run[order], "y": table.ravel()[order]}
    return jackreg.jewls("y ~ x", as_table(columns, container), replicate="run").fit(method=method)


methods = st.sampled_from(["delete-one", "single"])


@given(experiments(), methods)
def test_jewls_equals_literal_deletion(experiment, method):
    design, table = experiment
    cell, run = np.indices(table.shape)
    units, deleted = run if method == "delete-one" else cell * table.shape[1] + run, []
    for unit in np.unique(units):
        left = np.ma.masked_where(units == unit, table)
        root = np.sqrt(left.count(axis=1) / left.var(axis=1, ddof=1).data)
        deleted.append(lstsq(design * root[:, None], left.mean(axis=1).data * root))
    res = jewls_fit(table, method)
    close(res.params_deleted, deleted, atol=1e-12)
    close(res.cov_params(), sum(map(jackknife_cov, np.reshape(deleted, (-1, table.shape[1], 2)))))
    check_saved(res, "params_deleted", "bse_ewls")


@given(experiments(), methods, generators, shifts, scales, containers)
def test_jewls_is_equivariant(experiment, method, rng, shift, scale, container):
    table = experiment[1]
    res = jewls_fit(table, method)
    other = jewls_fit(scale * (table + shift), method, rng.permutation(table.size), container)
    close(other.params / scale - [shift, 0], res.params, atol=1e-8)
    close(other.bse / abs(scale), res.bse, 1e-7)
    close(other.df, res.df, 1e-7)


@given(experiments(), scales)
def test_sorted_runs_never_pair(experiment, scale):
    design, table = experiment
    res, warned = with_warnings(jackreg.JEWLS(scale * np.sort(table), design).fit)
    close(res.bse / abs(scale), jewls_fit(table, "single").bse)
    assert warned == [["The", "runs"]]


def moments(values):
    values = np.asarray(values)
    return [np.nanmean(values), np.nanstd(values)]


@st.composite
def columns(draw):
    rng, n = draw(generators), draw(st.integers(6, 16))
    values = rounded(3 * rng.normal(size=n), draw(steps))
    assume(len(set(values)) > 2)
    return values


@given(columns(), generators, st.integers(0, 9), st.booleans(), containers)
def test_a_statistic_equals_literal_deletion_of_what_is_there(
    values, rng, gaps, grouped, container
):
    n = len(values)
    units = np.arange(n) % 4 if grouped else np.arange(n)
    places = rng.integers(n + 1, size=gaps)
    res = jackreg.jackknife_statistic(
        as_series(np.insert(values, places, np.nan), container),
        moments,
        groups=np.insert(units, places, 9) if grouped else None,
    )
    deleted = [moments(values[units != unit]) for unit in np.unique(units)]
    close(res.params_deleted, deleted, atol=1e-13)
    close(res.cov_params(), jackknife_cov(deleted), atol=1e-13)
    close(res.df, [len(deleted) - 1] * 2)
    check_saved(res, "params_deleted", "bias")


@given(columns(), st.integers(1, 2), generators, shifts, scales, containers)
def test_a_statistic_is_equivariant(values, d, rng, shift, scale, container):
    moved = as_series(scale * (rng.permutation(values) + shift), container)
    res, other = (jackreg.jackknife_statistic(each, moments, d=d) for each in (values, moved))
    close(other.bse / abs(scale), res.bse, atol=1e-9)
    close(other.bias / [scale, abs(scale)], res.bias, atol=1e-9)


@given(columns(), generators, shifts, scales, containers)
def test_the_bootstrap_equals_its_definition_in_any_order(values, rng, shift, scale, container):
    n, order = len(values), rng.permutation(len(values))
    indices = rng.integers(n, size=(80, n))
    res = jackreg.jackknife_after_bootstrap(
        as_series(scale * (values[order] + shift), container),
        moments,
        indices=np.argsort(order)[indices],
    )
    replicates = np.array([moments(values[rows]) for rows in indices])
    deleted = np.array([replicates[(indices != i).all(axis=1)].std(axis=0) for i in range(n)])
    close(res.bse / abs(scale), replicates.std(axis=0, ddof=1), atol=1e-9)
    close(res.quantity_deleted / abs(scale), deleted[order], atol=1e-9)
    close(res.se_jab / abs(scale), np.diag(jackknife_cov(deleted)) ** 0.5, atol=1e-9)
    check_saved(res, "replicates", "indices", "se_jab", "noise_share")
