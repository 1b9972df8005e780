"""Two-way groups as users meet them: the forms of input, the tables, saving and the refusals."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracles import close
from statsmodels.iolib.summary2 import summary_col
from two_way_oracles import BOTH, Literal, crossed, least_squares

import jackreg
from jackreg import JackknifeError, JackknifeWarning

DATA, FORMULA = crossed(), "y ~ x + z"
CODES = np.column_stack([DATA[name].factorize()[0] for name in BOTH])
FITS = {
    "ols": lambda groups: jackreg.ols(FORMULA, DATA).fit(groups=groups),
    "absorbed": lambda groups: jackreg.ols(FORMULA, DATA, absorb="plant").fit(groups=groups),
    "glm": lambda groups: jackreg.jackknife(
        smf.glm("count ~ x + z", DATA, family=sm.families.Poisson()).fit(), groups=groups
    ),
    "rlm": lambda groups: jackreg.jackknife(
        smf.rlm(FORMULA, DATA).fit(conv="coefs", maxiter=500), groups=groups
    ),
}
ols = FITS["ols"]


def text(summary):
    return " ".join(summary.as_text().split())


def ratio(b):
    return b["x"] / b["z"]


@pytest.mark.parametrize(
    "groups",
    [
        ("firm", "year"),
        DATA[BOTH],
        DATA[BOTH].sort_index(),
        DATA[BOTH].to_numpy(),
        CODES,
        [DATA["firm"].sort_index(), DATA["year"]],
        (CODES[:, 0], CODES[:, 1].tolist()),
        ["firm", DATA["year"].astype("category")],
        ["firm", pd.to_datetime(DATA["year"].astype(str), format="%Y")],
    ],
)
def test_every_form_follows_the_rows_that_are_left(groups):
    holed = DATA.assign(x=DATA["x"].mask(DATA.index % 9 == 0))
    res = jackreg.ols(FORMULA, holed).fit(groups=groups)
    close(res.bse, Literal(holed.dropna(), least_squares).errors())
    assert len(res.params_deleted) == len(res.group_table()) == 13


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_other_tables_are_matched_by_position(library):
    module = pytest.importorskip(library)
    columns = {name: DATA[name].tolist() for name in BOTH}
    table = module.DataFrame(columns) if library == "polars" else module.table(columns)
    close(ols(table).bse, ols(BOTH).bse)
    close(ols([table["firm"], table["year"]]).bse, ols(BOTH).bse)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([*BOTH, "plant"], "three or more groupings"),
        ([*BOTH, "plant", "d"], "three or more groupings"),
        (DATA[[*BOTH, "plant"]], "three or more groupings"),
        ([*CODES.T, CODES[:, 0]], "three or more groupings"),
        (list("abcde"), "has 5 values"),
        (["firm", "yaer"], "'yaer' is not a column"),
        (["firm", np.zeros(len(DATA))], "form 1 group"),
        (["firm", np.arange(5)], "has 5 values"),
        (["firm", DATA["year"].mask(DATA.index == 103)], r"'year'\) is missing in row 103"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(JackknifeError, match=message):
        ols(groups)


@pytest.mark.parametrize("kind", FITS)
def test_tables_hold_each_grouping_under_its_name(kind):
    res = FITS[kind](BOTH)
    for name in BOTH:
        one = FITS[kind](name)
        assert res.params_deleted.loc[name].index.tolist() == one.params_deleted.index.tolist()
        close(res.params_deleted.loc[name], one.params_deleted)
        close(res.pseudovalues().loc[name], one.pseudovalues())
        close(res.group_table().loc[name], one.group_table())
        close(res.group_table(name), one.group_table())
        close(one.group_table(BOTH), res.group_table())
        close(one.cov_jackknife(groups=BOTH), res.cov_params())
        close(res.get_robustcov_results("jk-balanced", groups=name).pvalues, one.pvalues)
        if kind != "rlm":
            close(res.pseudovalues("weighted").loc[name], one.pseudovalues("weighted"))
    assert res.params_deleted.index.names == ["grouping", "group"]
    close(res.params_jackknife, res.params - res.bias)
    close(res.cov_jackknife(groups=None), FITS[kind](None).cov_params())


@pytest.mark.parametrize("kind", FITS)
def test_summaries_name_each_variance_and_count_both_groupings(kind):
    res = FITS[kind](BOTH)
    one_way = {name: FITS[kind](name).bse for name in BOTH}
    used = [
        next((name for name in BOTH if np.isclose(one_way[name][coef], error)), "three-term")
        for coef, error in res.bse.items()
    ]
    for summary in (res.summary(), res.summary(slim=True)):
        assert [row[-1].strip() for row in summary.tables[1].data] == ["variance", *used]
        assert "No. Groups: 7 and 6" in text(summary)
        assert "7 firm groups, 6 year groups and their 39 cells" in text(summary)
    whole = res.summary()
    assert "influential firm groups" in text(whole)
    assert "influential year groups" in text(whole)
    assert max(map(len, whole.as_text().splitlines())) <= 100
    assert res.summary2().tables[1]["Variance"].tolist() == used
    assert f"({res.bse['x']:.4f})" in str(summary_col([res]))
    assert res.n_groups == (7, 6)


def test_a_negative_three_term_variance_is_shown_as_such():
    data = crossed("rows", 0, 4, 4)
    for _ in range(50):
        for name in BOTH:
            data["y"] -= 0.03 * data.groupby(name)["y"].transform("mean")
    literal = Literal(data, lambda rows: rows["y"].mean())
    assert literal.candidates()[2] < 0
    res = jackreg.ols("y ~ 1", data).fit(groups=BOTH)
    close(res.bse, literal.errors())
    assert "negative" in text(res.summary())


def test_normal_tests_and_markup_in_names():
    data = DATA.rename(columns={"firm": "<b>firm</b>"})
    res = jackreg.ols(FORMULA, data).fit(groups=["<b>firm</b>", "year"], use_t=False)
    assert "P>|z|" in text(res.summary())
    assert "use the normal distribution" in text(res.summary())
    assert "<b>firm" not in res.summary().as_html() + res.summary2().as_html()


def test_the_plot_of_deletions_names_the_grouping():
    plt = pytest.importorskip("matplotlib.pyplot")
    res = ols(BOTH)
    for figure in (res.plot_deletions("x"), res.nonlinear(ratio).plot_deletions()):
        labels = {label.get_text() for label in figure.axes[0].get_yticklabels()}
        assert {"firm f00", "year 2005"} <= labels
        plt.close(figure)


@pytest.mark.parametrize("kind", FITS)
def test_saving_and_removing_the_data(kind):
    res = FITS[kind](BOTH)
    loaded = pickle.loads(pickle.dumps(res))
    close(loaded.params_deleted, res.params_deleted)
    assert text(loaded.summary()).partition("coef")[2] == text(res.summary()).partition("coef")[2]
    function = res.nonlinear(ratio)
    assert text(pickle.loads(pickle.dumps(function)).summary()) == text(function.summary())
    file = io.BytesIO()
    loaded.save(file, remove_data=True)
    assert b"jackreg.core" not in file.getvalue()
    assert b"two_way\x94" not in file.getvalue()
    lean = pickle.loads(file.getvalue())
    close(lean.t_test("x + z = 0").pvalue, res.t_test("x + z = 0").pvalue)
    close(lean.f_test("x = 0, z = 0").pvalue, res.f_test("x = 0, z = 0").pvalue)
    close(lean.bias, res.bias)
    assert lean.summary().tables[1].data == res.summary().tables[1].data
    assert not any(len(own.codes) for own in lean._engine.method.groups.both)
    for member in (lambda: lean.params_deleted, lean.group_table, lambda: lean.nonlinear(ratio)):
        with pytest.raises(JackknifeError, match="remove"):
            member()


@pytest.mark.parametrize("model", [smf.ols, jackreg.ols, smf.glm])
@pytest.mark.parametrize("groups", [CODES, tuple(CODES.T), pd.DataFrame(CODES, DATA.index, BOTH)])
def test_a_stock_two_way_fit_hands_over_its_groupings(model, groups):
    fit = model(FORMULA, DATA).fit(cov_type="cluster", cov_kwds={"groups": groups})
    close(jackreg.jackknife(fit).bse, ols(BOTH).bse, 1e-7)
    names = BOTH if isinstance(groups, pd.DataFrame) else ["first", "second"]
    assert jackreg.jackknife(fit).params_deleted.index.unique("grouping").tolist() == names
    close(jackreg.jackknife(fit, groups="firm").bse, ols("firm").bse, 1e-7)


def test_to_and_from_the_stock_covariance():
    stock = smf.ols(FORMULA, DATA).fit(cov_type="cluster", cov_kwds={"groups": CODES})
    named = jackreg.ols(FORMULA, DATA).fit(cov_type="cluster", groups=BOTH)
    for res in (named, ols(BOTH).get_robustcov_results("cluster")):
        close(res.cov_params(), stock.cov_params())
        close(res.cov_jackknife(), ols(BOTH).cov_params())
        assert "influential year groups" in text(res.summary())


@pytest.mark.parametrize("model", [smf.ols, smf.glm])
def test_stock_groupings_that_changed_after_the_fit_are_refused(model):
    codes = CODES.copy()
    fit = model(FORMULA, DATA).fit(cov_type="cluster", cov_kwds={"groups": codes})
    codes[:, 1].sort()
    with pytest.raises(JackknifeError, match="cluster labels"):
        jackreg.jackknife(fit)


@pytest.mark.parametrize(
    "member", ["fit_robust", "bootstrap", "plot_influence", "plot_pseudovalues"]
)
def test_members_that_need_one_grouping_say_so(member):
    with pytest.raises(JackknifeError, match=f"{member} is not offered for two-way.*groups='firm'"):
        getattr(ols(BOTH), member)()


def test_other_types_and_estimators_refuse_by_name():
    res = ols(BOTH)
    for call in (
        lambda: jackreg.rank_regression(FORMULA, DATA).fit(groups=BOTH),
        lambda: jackreg.jackknife_statistic(DATA, len, groups=BOTH),
        lambda: jackreg.jackknife_statistic(DATA["y"], np.mean, groups=CODES),
        lambda: res._engine.method.groups.codes,
    ):
        with pytest.raises(JackknifeError, match="not offered.*two-way|two-way.*not offered"):
            call()
    with pytest.raises(JackknifeError, match="'groups' is not an option of 'jk-weighted'"):
        res.cov_jackknife("jk-weighted", groups=BOTH)
    with pytest.warns(JackknifeWarning, match="ignores this fit's two-way groups"):
        close(res.cov_jackknife("jk-weighted"), ols(None).cov_jackknife("jk-weighted"))
    close(res.influence_table(), ols(None).influence_table())
    assert "deletes single rows" in text(res.jackknife_summary())


def test_dask_refuses_by_name():
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    for groups in (BOTH, frame[BOTH], [frame["firm"], frame["year"]]):
        with pytest.raises(JackknifeError, match="two-way groups are not offered on Dask"):
            jackreg.ols(FORMULA, frame).fit(groups=groups)
