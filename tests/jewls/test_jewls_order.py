"""JEWLS on runs that are sorted by the response, on constant cells, and on reused arrays."""

import numpy as np
import pandas as pd
import pytest
from experiments import X, ewls, long, responses
from oracles import close, jackknife_cov

import jackreg
from jackreg import JackknifeError, JackknifeWarning

FORMULA = "y ~ a + b + c"
SORTINGS = {
    "ascending": lambda d: d.sort_values("y"),
    "descending": lambda d: d.sort_values("y", ascending=False),
    "within cells": lambda d: d.sort_values(["cell", "y"]),
    "in opposite directions": lambda d: d.iloc[np.argsort(d["y"] * d["a"])],
    "by a rounded response": lambda d: d.iloc[np.argsort(d["y"].round(), kind="stable")],
    "in two batches": lambda d: d.assign(late=d["run"] > 4).sort_values(["late", "y"]),
}


def notes(result):
    return " ".join(result.summary().extra_txt.split())


def test_single_deletions_match_recomputation():
    table = responses(5)
    deleted = np.empty((*table.shape, 4))
    for place in np.ndindex(table.shape):
        less = table.copy()
        less[place] = np.nan
        deleted[place] = ewls(less)
    data = long(table).sample(frac=1, random_state=0)
    from_rows = jackreg.jewls(FORMULA, data).fit(method="single")
    close(from_rows.params_deleted.sort_index(), deleted.reshape(-1, 4))
    for res in (from_rows, jackreg.JEWLS(table, X).fit(method="single")):
        close(res.cov_params(), sum(map(jackknife_cov, deleted)))
        close(res.params, ewls(table) - 4 * (deleted.mean(axis=1) - ewls(table)).sum(axis=0))


@pytest.mark.parametrize("sorting", SORTINGS)
@pytest.mark.parametrize("method", ["delete-one", "halves"])
def test_sorted_runs_get_the_single_deletions(sorting, method):
    data = long(responses(10))
    with pytest.warns(JackknifeWarning, match="sorted by the response.*method='single'"):
        res = jackreg.jewls(FORMULA, SORTINGS[sorting](data)).fit(method=method)
    expected = jackreg.jewls(FORMULA, data).fit(method="single")
    close([res.params, res.bse, res.df], [expected.params, expected.bse, expected.df])
    assert "Runs are not paired" in notes(res)


@pytest.mark.parametrize("shape", [(2, 3), (3, 3), (4, 10), (100, 50)])
def test_a_sorted_table_of_any_size_is_noticed(shape):
    table = np.random.default_rng(0).normal(size=shape)
    design = np.vander(np.arange(shape[0]), 2)
    with pytest.warns(JackknifeWarning, match="sorted by the response.*long form"):
        res = jackreg.JEWLS(np.sort(table), design).fit()
    close(res.bse, jackreg.JEWLS(table, design).fit(method="single").bse)


def test_the_remedies_give_no_warning():
    data = long(responses(6))
    ordered = data.sort_values("y")
    close(
        jackreg.jewls(FORMULA, ordered, replicate="run").fit().bse,
        jackreg.jewls(FORMULA, data).fit().bse,
    )
    close(
        jackreg.jewls(FORMULA, ordered).fit(method="single").bse,
        jackreg.jewls(FORMULA, data).fit(method="single").bse,
    )


def test_common_random_numbers_are_not_taken_for_sorting():
    table = np.outer(np.arange(1, 9), np.random.default_rng(0).normal(size=10)) + responses(10) / 99
    assert len(jackreg.JEWLS(table, X).fit().pseudovalues()) == 10


def test_the_summary_says_how_runs_were_paired():
    table = responses(5)
    assert "by their order" in notes(jackreg.jewls(FORMULA, long(table)).fit())
    assert "replicate labels" in notes(jackreg.jewls(FORMULA, long(table), replicate="run").fit())
    assert "by their column" in notes(jackreg.JEWLS(table, X).fit())


@pytest.mark.parametrize("method", ["delete-one", "halves", "single"])
@pytest.mark.parametrize(
    "runs",
    [
        [0.3, 0.1 + 0.2, 0.3, 0.1 * 3],
        [0.2, 100.3 - 100.1, 50.3 - 50.1, 7.3 - 7.1],
        [0.0, 0.1 + 0.2 - 0.3, 1e-17, -1e-17],
    ],
)
def test_a_cell_that_is_constant_up_to_rounding_is_named(runs, method):
    table = responses(4)
    table[2] = runs
    with pytest.raises(JackknifeError, match="cell 2 .* constant, at least up to rounding"):
        jackreg.JEWLS(table, X).fit(method=method)


def test_a_cell_that_is_so_after_a_deletion_is_named():
    table = responses(4)
    table[2] = [0.2, 5.0, 100.3 - 100.1, 7.3 - 7.1]
    with pytest.raises(JackknifeError, match="cell 2 .* after one deletion"):
        jackreg.JEWLS(table, X).fit()


def test_a_small_but_real_variance_is_used():
    table = responses(6)
    table[2] = 1 + 1e-5 * table[2]
    close(jackreg.JEWLS(table, X).fit().params_ewls, ewls(table), 1e-7)


@pytest.mark.parametrize("wrap", [np.asarray, lambda values: pd.DataFrame(values, copy=False)])
def test_arrays_that_change_later_alter_nothing(wrap):
    table, design = responses(5), X.copy()
    model = jackreg.JEWLS(wrap(table), wrap(design))
    res, expected = model.fit(), jackreg.JEWLS(responses(5), X).fit()
    table *= 100
    design += 7
    for each in (res, model.fit()):
        close(each.bse, expected.bse)
        close(each.predict(), expected.predict())
        close(each.cell_table(), expected.cell_table())
