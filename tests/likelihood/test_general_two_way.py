"""Two-way groups for the models that are refitted through their own likelihood."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from general_cases import DATA, FITS, TIGHT, fitted, flat, quiet
from oracles import close
from two_way_oracles import BOTH, Literal

import jackreg
from jackreg import JackknifeError

#: Both groupings hold the models' own groups whole.
CROSSED = DATA.assign(firm=DATA["g"] % 4, year=DATA["g"] // 6)
WORKING = ["NegativeBinomial", "MNLogit", "OrderedModel", "PHReg", "GEE", "ConditionalLogit"]


def two_way(name):
    return jackreg.jackknife(fitted(name), groups=CROSSED[BOTH])


@pytest.mark.parametrize("name", WORKING)
def test_against_literal_refits(name):
    res, literal = two_way(name), Literal(CROSSED, lambda rows: quiet(FITS[name], rows).params)
    close(flat(res.bse), literal.errors(), 1e-4)
    close(res.params_deleted, np.vstack(literal.deleted[:2]), 1e-4)
    close(res.group_table().filter(like="deleted_"), res.params_deleted)
    assert res.df_resid_inference == 3
    summary = res.summary()
    assert [row[-1].strip() for row in summary.tables[1].data[1:]] == literal.used()
    assert "4 and 4" in summary.as_text()
    assert "Most influential year groups" in summary.as_text()
    tables = [table for table in res.summary2().tables if "Variance" in table]
    assert [each for table in tables for each in table["Variance"]] == literal.used()
    res.remove_data()
    close(flat(pickle.loads(pickle.dumps(res)).bse), literal.errors(), 1e-4)


@pytest.mark.parametrize(
    ("name", "errors"),
    [
        ("NegativeBinomial", lambda res: res.get_prediction().se),
        ("NegativeBinomial", lambda res: res.get_prediction(which="var").se),
        ("ZeroInflatedPoisson", lambda res: res.get_prediction(which="prob-main").se),
        ("MNLogit", lambda res: res.get_margeff().margeff_se),
        ("GEE", lambda res: res.get_prediction().se),
        ("GEE grid", lambda res: res.get_margeff().margeff_se),
    ],
)
def test_the_delta_method_takes_the_largest_of_three(name, errors):
    first, second, cells = (
        errors(jackreg.jackknife(fitted(name), groups=own)) ** 2
        for own in (CROSSED["firm"], CROSSED["year"], 10 * CROSSED["firm"] + CROSSED["year"])
    )
    close(errors(two_way(name)) ** 2, np.max([first, second, first + second - cells], axis=0), 1e-6)


def test_a_stock_two_way_fit_hands_over_its_groupings():
    model, codes = smf.negativebinomial("count ~ x", CROSSED), CROSSED[BOTH].to_numpy()
    stock = model.fit(cov_type="cluster", cov_kwds={"groups": codes}, **TIGHT)
    close(jackreg.jackknife(stock).bse, jackreg.jackknife(model.fit(**TIGHT), groups=BOTH).bse)


def test_names_and_cells_of_single_rows():
    data = DATA.assign(firm=DATA["g"], year=DATA["t"])

    def fit(rows):
        return smf.phreg("time ~ x", rows, status="died").fit()

    res = jackreg.jackknife(fit(data), groups=BOTH)
    close(res.bse, Literal(data, lambda rows: fit(rows).params).errors(), 1e-5)


@pytest.mark.parametrize("name", ["QuantReg", "MixedLM"])
def test_refusals(name):
    with pytest.raises(JackknifeError, match=f"two-way groups are not offered for {name}"):
        two_way(name)


def test_neither_grouping_may_split_the_models_own_groups():
    with pytest.raises(JackknifeError, match="groups splits"):
        jackreg.jackknife(fitted("GEE"), groups=["g", "t"])
