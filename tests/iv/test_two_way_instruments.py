"""Two-way groups for two-stage least squares, against literal refits of both stages."""

import pickle

import numpy as np
import pytest
from oracles import close, lstsq
from panels import with_dummies
from two_way_oracles import BOTH, Literal, crossed

import jackreg


@pytest.mark.parametrize("absorb", [None, ["plant"], BOTH])
@pytest.mark.parametrize("layout", ["cells", "rows"])
def test_both_stages(layout, absorb):
    data = crossed(layout).assign(one=0)
    data["q"] = 3 * data["x"] + np.random.default_rng(0).normal(size=len(data)) / 2
    model = jackreg.iv("y ~ x + z", data, endogenous="x", instruments="q", absorb=absorb)
    res = model.fit(groups=BOTH)

    def first_stage(rows):
        instruments, x = with_dummies(rows, ["q", "z"], absorb or ["one"], response="x")
        return instruments, lstsq(instruments, x)

    def slopes(rows):
        instruments, first = first_stage(rows)
        return lstsq(np.c_[instruments @ first, instruments[:, 1:]], rows["y"])[:2]

    literal, first = Literal(data, slopes), Literal(data, lambda rows: first_stage(rows)[1][:1])
    close(res.bse[["x", "z"]], literal.errors())
    close(res.params_deleted[["x", "z"]], np.vstack(literal.deleted[:2]))
    close(res.nonlinear(lambda b: b["x"] / b["z"]).bse, literal.errors(lambda b: b[0] / b[1])[0])
    close(res.first_stage.loc["x", ["fvalue", "df_denom"]], [first.wald(lambda b: b), literal.df])
    assert "7 and 6" in res.summary().as_text()
    assert res.summary2().tables[1]["Variance"].tolist()[-2:] == literal.used()
    loaded = pickle.loads(pickle.dumps(res))
    close(loaded.group_table(), res.group_table())
    loaded.remove_data()
    close(loaded.f_test("x = 0, z = 0").fvalue, literal.wald(lambda b: b) / 2)
