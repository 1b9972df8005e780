"""Values from R's sandwich and clubSandwich, from summclust, and from statsmodels 0.15."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from oracles import DATA, close, from_r, reference

import jackreg
from jackreg.compat.versions import is_stock


@pytest.fixture(scope="module")
def data():
    return pd.read_csv(DATA / "r_input.csv")


@pytest.mark.parametrize(("units", "groups"), [("rows", None), ("groups", "g")])
def test_adjusted_matches_clubsandwich_cr3(data, units, groups):
    res = jackreg.ols("y ~ x + z", data).fit(cov_type="jk-adjusted", cov_kwds={"groups": groups})
    close(res.bse, from_r()[f"cr3_se_{units}"])
    close(res.df_adjusted, from_r()[f"cr3_df_{units}"])


def test_rows_match_sandwich(data):
    res, r = jackreg.ols("y ~ x + z", data).fit(), from_r()
    close(np.ravel(res.cov_jackknife("jk-weighted")), r["hc1"])
    close(np.ravel(res.cov_jackknife("jk-delete-d")), r["hc2"])
    weighted = jackreg.wls("y ~ x + z", data, weights="w").fit(cov_kwds={"center": "estimate"})
    close(np.ravel(weighted.cov_params()) * 60 / 59, r["hc3_weighted"])


def test_weighted_influence_matches_r(data):
    table = jackreg.wls("y ~ x + z", data, weights="w").fit().influence_table()
    names = {
        "student_resid": "rstudent",
        "cooks_d": "cooks",
        "dffits": "dffits",
        "dfb_x": "dfbetas_x",
    }
    for ours, theirs in names.items():
        close(table[ours], from_r()[f"{theirs}_weighted"])


@pytest.mark.skipif(not is_stock("cluster-jk"), reason="needs statsmodels 0.15")
def test_groups_match_statsmodels_cluster_jackknife(data):
    stock = smf.ols("y ~ x + z", data).fit(
        cov_type="cluster-jk", cov_kwds={"groups": data["g"]}, use_t=True
    )
    close(jackreg.jackknife(stock, groups="g").pvalues, stock.pvalues)


def test_public_schools():
    data = pd.read_csv(reference("public_schools.csv")).assign(x=lambda d: d["Income"] / 1e4)
    res = jackreg.ols("Expenditure ~ x + I(x**2)", data).fit()
    assert_allclose(res.bse, [1080.789737, 2936.766282, 1969.329857], atol=5e-7)
    assert_allclose(res.delete_d(1).bse, [688.481389, 1866.406141, 1250.147058], atol=5e-7)


def test_petersen():
    stock = smf.ols("y ~ x", pd.read_csv(reference("petersen.csv"))).fit()
    cov = jackreg.cov_jackknife(stock, groups="firm", center="estimate").to_numpy()
    assert_allclose(cov[np.triu_indices(2)], [4.499186e-3, -6.714627e-5, 2.577098e-3], rtol=2e-7)


def test_nlswork():
    data = pd.read_csv(reference("nlswork.csv")).query("20 <= age <= 40").dropna()
    others = "union + race + C(grade) + C(age) + C(birth_yr)"
    with pytest.warns(jackreg.JackknifeWarning, match="groups 4 and 11"):
        res = jackreg.ols(f"ln_wage ~ msp + {others}", data).fit(
            cov_kwds={"groups": "ind_code", "center": "estimate"}
        )
    dropped = res.cov_jackknife(singular="drop").loc["msp", "msp"] ** 0.5
    assert_allclose(
        [res.params["msp"], res.bse["msp"], dropped],
        [-0.02693984, 0.01115011, 0.00670139],
        atol=5e-9,
    )
    table = res.group_table()
    assert table.index[table["singular"]].tolist() == [4, 11]
    assert table.loc[11, "leverage"] == pytest.approx(17.008305, abs=5e-7)
    assert 1 / np.sum(table["partial_msp"] ** 2) == pytest.approx(5.495, abs=5e-4)
    # The partial leverage quoted for group 11, 0.353148, is not that of msp: the definition
    # gives 0.311132, and those same shares give the published 5.495 above.
    squares = smf.ols(f"msp ~ {others}", data).fit().resid ** 2
    close(table["partial_msp"], squares.groupby(data["ind_code"]).sum() / squares.sum())


DID = "fte ~ treatment + state + time"
JREGRESS = {
    "ck_store": ("card_krueger", DID, "store"),
    "ck_region": ("card_krueger", DID, "region"),
    "ck_state": ("card_krueger", DID, "state"),
    "ck_store_fe": ("card_krueger", "fte ~ treatment + time + C(store)", "store"),
    "organ_did": ("organ", "Rate ~ treat + ca + post", "id"),
    "organ_fe": ("organ", "Rate ~ 0 + C(id) + treat + C(Quarter_Num)", "id"),
    "nlswork": (
        "nlswork",
        "ln_wage ~ msp + union + race + C(grade) + C(age) + C(birth_yr)",
        "ind_code",
    ),
    "enlarger": ("enlarger", "y ~ x", None),
    "enlarger_lev1": ("enlarger", "y ~ x + one", None),
}


@pytest.mark.filterwarnings("ignore:.*Moore-Penrose")
@pytest.mark.parametrize("case", JREGRESS)
def test_adjusted_matches_hansens_jregress(case):
    name, formula, groups = JREGRESS[case]
    data = pd.read_csv(reference(f"{name}.csv")).assign(one=lambda d: 1.0 * (d.index == 4))
    if name == "nlswork":
        data = data.query("20 <= age <= 40").dropna()
    res = jackreg.ols(formula, data).fit(cov_type="jk-adjusted", cov_kwds={"groups": groups})
    ours = pd.concat(
        [res.params, res.bse, res.df_adjusted, res.scale_adjusted, res.pvalues, res.conf_int()],
        axis=1,
    )
    ours.index = ours.index.str.replace(
        r"C\((\w+)\)\[T\.(\d+)(\.0)?\]", r"factor(\1)\2", regex=True
    )
    theirs = pd.read_csv(reference("hansen.csv"), index_col=["case", "term"]).loc[case]
    ours = ours.rename({"Intercept": "(Intercept)"}).loc[theirs.index]
    assert_allclose(ours, theirs, rtol=1e-7, atol=1e-10)
