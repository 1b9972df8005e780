"""JEWLS on many cells of few runs, where hundreds of deletions take nearly all of a variance."""

import numpy as np
import pandas as pd
import pytest
from oracles import close, lstsq

import jackreg
from jackreg.core import jewls as ewls


def experiment(cells):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(cells), 3 + rng.lognormal(size=cells)])
    return x[:, [1]] + rng.standard_t(2, (cells, 3)), x


def literal(table, x):
    root = np.sqrt(np.sum(~np.isnan(table), axis=1) / np.nanvar(table, axis=1, ddof=1))
    return lstsq(x * root[:, None], np.nanmean(table, axis=1) * root)


def test_deleted_replications_match_refits():
    table, x = experiment(3000)
    expected = [literal(np.delete(table, j, axis=1), x) for j in range(3)]
    close(jackreg.JEWLS(table, x).fit().params_deleted, expected, 1e-8)


def test_deleted_runs_match_refits_in_any_row_order():
    table, x = experiment(300)
    data = pd.DataFrame({"x": x[:, 1].repeat(3), "y": table.ravel()}).sample(frac=1, random_state=0)
    found = jackreg.jewls("y ~ x", data).fit("single").params_deleted.sort_index()
    expected = [
        literal(np.where(np.arange(900).reshape(300, 3) == i, np.nan, table), x) for i in range(900)
    ]
    close(found, expected, 1e-8)


@pytest.mark.parametrize("method", ["delete-one", "single"])
def test_the_passes_over_the_runs_do_not_grow_with_the_cells(method, monkeypatch):
    sizes, original = [], ewls.Cells.cell_of

    def counting(self, places):
        sizes.append(len(places))
        return original(self, places)

    monkeypatch.setattr(ewls.Cells, "cell_of", counting)
    jackreg.JEWLS(*experiment(10_000)).fit(method)
    assert 0 < sum(sizes) < 5 * 30_000


def test_cells_from_several_columns_are_in_sorted_order():
    table, x = experiment(6)
    levels = [("b", 2), ("a", 7), ("c", 1), ("a", 1), ("b", 7), ("c", 2)]
    data = pd.DataFrame(levels, columns=["f", "g"]).assign(x=x[:, 1]).loc[np.arange(6).repeat(3)]
    data = data.assign(y=table.ravel()).reset_index(drop=True)
    cells = jackreg.jewls("y ~ x", data, cells=["f", "g"]).fit("single").cell_table()
    assert cells.index.tolist() == sorted(levels)
    close(cells["mean"], data.groupby(["f", "g"])["y"].mean())
