"""Values follow their rows, and new data their labels: repeated indexes, changed frames, Polars."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracles import close, frame

import jackreg
from jackreg import JackknifeError, JackknifeWarning
from jackreg.compat.versions import uses_patsy

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")


def stacked(data):
    half = len(data) // 2
    return pd.concat([data[:half], data[half:].reset_index(drop=True)])


def experiment():
    return frame().assign(a=np.arange(40) % 4, run=np.arange(40) // 4)


BY_ROW = {
    "groups": ("g", lambda d, v: jackreg.ols("y ~ x", d).fit(cov_kwds={"groups": v})),
    "existing": ("g", lambda d, v: jackreg.jackknife(smf.ols("y ~ x", d).fit(), groups=v)),
    "rank": ("g", lambda d, v: jackreg.rank_regression("y ~ x", d).fit(groups=v)),
    "weights": ("w", lambda d, v: jackreg.wls("y ~ x", d, weights=v).fit()),
    "array weights": ("w", lambda d, v: jackreg.WLS(d["y"], d[["x", "z"]], v).fit()),
    "cells": ("a", lambda d, v: jackreg.jewls("y ~ a", d, cells=v, replicate="run").fit()),
    "replicate": ("run", lambda d, v: jackreg.jewls("y ~ a", d, replicate=v).fit()),
    "statistic": ("g", lambda d, v: jackreg.jackknife_statistic(d["y"], np.mean, groups=v)),
}
by_row = pytest.mark.parametrize(("column", "fit"), BY_ROW.values(), ids=BY_ROW)


@by_row
def test_a_fresh_series_beside_a_repeated_index_is_refused_and_the_remedy_works(column, fit):
    data = experiment()
    with pytest.raises(JackknifeError, match="index repeats labels 0, 1.*to_numpy"):
        fit(stacked(data), data[column])
    for values in (data[column].to_numpy(), stacked(data)[column]):
        close(fit(stacked(data), values).bse, fit(data, data[column]).bse)


def test_a_fresh_series_is_refused_when_a_subset_hides_the_repeats():
    data = frame()
    with pytest.raises(JackknifeError, match="index repeats"):
        jackreg.wls("y ~ x", stacked(data), subset=np.arange(40) >= 20, weights=data["w"])


def test_a_short_series_is_a_table_by_label():
    data, by_group = frame(), pd.Series(np.arange(1.0, 10))
    res = jackreg.wls("y ~ x", data.set_index("g"), weights=by_group).fit()
    close(res.bse, jackreg.wls("y ~ x", data, weights=data["g"] + 1).fit().bse)


FORMULA_FITS = {
    "ols": lambda d: jackreg.ols("y ~ x + f", d).fit(),
    "stock covariance": lambda d: jackreg.ols("y ~ x + f", d).fit(cov_type="HC1"),
    "existing": lambda d: jackreg.jackknife(smf.ols("y ~ x + f", d).fit()),
    "glm": lambda d: jackreg.jackknife(smf.glm("y ~ x + f", d).fit()),
    "rank": lambda d: jackreg.rank_regression("y ~ x + f", d).fit(),
}


@pytest.mark.parametrize("route", FORMULA_FITS)
@pytest.mark.parametrize("labels", [[0, 0, 1, 2], [0, 0, 1, 1]])
def test_a_prediction_under_repeated_labels_stays_with_its_row(route, labels):
    data = frame()
    res, new = FORMULA_FITS[route](data), data[:4].assign(x=[1, np.nan, 2, 3])
    repeated = new.set_axis(labels)
    pd.testing.assert_series_equal(res.predict(repeated), res.predict(new).set_axis(labels))
    assert res.predict(repeated).isna().tolist() == [False, True, False, False]
    if route != "rank":
        table = res.get_prediction(repeated).summary_frame()
        close(table, res.get_prediction(new.dropna()).summary_frame())
    if route in ("ols", "existing"):
        close(res.predict_interval(repeated), res.predict_interval(new))


ARRAY_FITS = {
    "ols": lambda y, x: jackreg.OLS(y, x).fit(),
    "adjusted": lambda y, x: jackreg.WLS(y, x, 2.0).fit(cov_type="jk-adjusted"),
    "existing": lambda y, x: jackreg.jackknife(sm.OLS(y, x).fit()),
    "glm": lambda y, x: jackreg.jackknife(sm.GLM(y, x).fit()),
    "logit": lambda y, x: jackreg.jackknife(sm.Logit(np.sin(9 * y) > 0, x).fit(disp=0)),
}


@pytest.mark.parametrize("route", ARRAY_FITS)
def test_the_columns_of_new_data_go_by_their_names(route):
    data = frame().assign(const=1.0)
    x = data[["const", "x", "z"]]
    res = ARRAY_FITS[route](data["y"], x)
    for new in (x[["z", "const", "x"]], data):
        close(res.predict(new), res.predict(x.to_numpy()))
        close(res.get_prediction(new).summary_frame(), res.get_prediction(x).summary_frame())
        if route in ("ols", "existing"):
            close(res.predict_interval(new), res.predict_interval(x))
    close(res.predict(x.iloc[0, ::-1]), res.predict(x[:1]))
    close(res.predict(x.set_axis(["a", "b", "c"], axis=1)), res.predict(x))
    with pytest.raises(JackknifeError, match="z in another place"):
        res.predict(x.set_axis(["z", "x", "one"], axis=1))


def test_the_table_form_of_jewls_reads_columns_by_name():
    x = pd.DataFrame({"const": 1.0, "dose": [0.0, 1, 2]})
    res = jackreg.JEWLS(frame(18)["y"].to_numpy().reshape(3, 6), x).fit()
    close(res.predict(x[["dose", "const"]]), x @ res.params)


def sort_and_reset(*keys):
    return lambda data: data.sort_values(list(keys), inplace=True, ignore_index=True)


def drop_rows(data):
    data.drop(index=[3, 4], inplace=True)
    data.reset_index(drop=True, inplace=True)


def overwrite(data):
    data.loc[:, :] = data[::-1].set_axis(data.index)


def swap_a_tied_pair(data):
    data.iloc[[0, 1]] = data.iloc[[1, 0]].set_axis(data.index[:2])


CHANGES = {
    "sorted": lambda data: data.sort_values("z", inplace=True),
    "reset": sort_and_reset("z"),
    "reset within the treatment": sort_and_reset("t", "z"),
    "reset within the outcome": sort_and_reset("t", "hit", "z"),
    "dropped": drop_rows,
    "overwritten": overwrite,
    "swapped": swap_a_tied_pair,
}


def shrink(values):
    return np.cbrt(values)


def panel():
    data = frame(60).assign(t=np.arange(60) // 30, hit=np.arange(60) // 15 % 2 * 1.0)
    data.loc[1, "y"] = data.loc[0, "y"]
    return data.assign(g=np.arange(60) * 7 % 9, big=1e9 + data["x"])


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize(
    "formula",
    ["y ~ x", "np.abs(y) ~ t", "shrink(y) ~ C(t)", "I(y / w) ~ 1", "hit ~ t", "hit ~ I(big - 1e9)"],
)
@pytest.mark.parametrize("own", [False, True])
def test_a_changed_frame_gives_the_original_answer_or_an_error(change, formula, own):
    data = panel()
    fit = (jackreg.wls if own else smf.wls)(formula, data, weights=data["w"].to_numpy(copy=True))
    fit = fit.fit(cov_type="nonrobust")
    expected = jackreg.jackknife(fit, groups="g").bse
    change(data)
    data["later"] = data["g"] + 10
    for groups in ("g", "later", data["g"], data["g"] + 1):
        try:
            answer = jackreg.jackknife(fit, groups=groups).bse
        except JackknifeError as error:
            answer = str(error)
        if isinstance(answer, str):
            assert "has changed since" in answer or "does not match" in answer
        else:
            close(answer, expected)


@pytest.mark.parametrize("build", [jackreg.ols, smf.ols])
@pytest.mark.parametrize("formula", ["y ~ x", "shrink(y) ~ C(t)", "hit ~ shrink(x) + center(z)"])
def test_a_column_added_after_the_fit_can_be_the_groups(build, formula):
    data = panel()
    data.loc[5, "x"] = np.nan
    fit = build(formula, data).fit()
    expected = jackreg.jackknife(fit, groups=data["g"].to_numpy() // 2).bse
    data["later"] = data["g"] // 2
    close(jackreg.jackknife(fit, groups="later").bse, expected)
    data.sort_values("z", inplace=True)
    close(jackreg.jackknife(fit, groups="later").bse, expected)


def test_a_frame_that_cannot_be_checked_draws_a_warning():
    data = panel()
    outside = data["y"].to_numpy()  # noqa: F841
    with pytest.warns(JackknifeWarning, match="no checking that the frame"):
        res = jackreg.jackknife(smf.ols("outside ~ t", data).fit(), groups="g")
    close(res.bse, jackreg.ols("y ~ t", data).fit(cov_kwds={"groups": "g"}).bse)


def polars(data):
    return pytest.importorskip("polars").DataFrame(data.to_dict("list"))


@pytest.mark.parametrize("route", [route for route in BY_ROW if route != "statistic"])
def test_polars_frames_and_series_give_the_answer_of_pandas(route):
    (column, fit), data = BY_ROW[route], experiment()
    table, expected = polars(data), fit(data, data[column]).bse
    close(fit(data.set_axis(data.index[::-1]), table[column]).bse, expected)
    if route != "existing" or not sm.__version__.startswith("0.14"):
        close(fit(table, table[column]).bse, expected)
        close(fit(table, table[column] if route == "array weights" else column).bse, expected)


def test_polars_data_are_predicted_whatever_the_order_of_their_categories():
    pl, data = pytest.importorskip("polars"), frame()
    table = polars(data).with_columns(pl.col("f").cast(pl.Categorical))
    res, expected = (jackreg.ols("y ~ x + f", own).fit() for own in (table, data))
    close(res.predict(table[::-1][:2]), expected.predict(data[::-1][:2]))
    close(res.predict_interval(table), expected.predict_interval(data))
    close(res.get_prediction(table).se_mean, expected.get_prediction(data).se_mean)
    part = jackreg.ols("y ~ x", table, subset=table["z"] > -1)
    close(part.fit().bse, jackreg.ols("y ~ x", data[data["z"] > -1]).fit().bse)
    arrays = jackreg.OLS(table["y"], table.select("x", "z")).fit()
    close(arrays.predict(table.select("z", "x")), arrays.fittedvalues)
    with pytest.raises(JackknifeError, match="collect"):
        jackreg.ols("y ~ x", table.lazy())


def test_a_polars_series_can_be_the_clusters_of_a_stock_covariance():
    fits = [
        jackreg.ols("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": data["g"]})
        for data in (frame(), polars(frame()))
    ]
    close(fits[0].bse, fits[1].bse)


def test_a_fresh_dask_series_beside_a_repeated_index_is_refused():
    dd, data = pytest.importorskip("dask.dataframe"), frame()
    repeated, fresh = dd.from_pandas(stacked(data), 2), dd.from_pandas(data, 2)
    with pytest.raises(JackknifeError, match="index repeats"):
        jackreg.ols("y ~ x", repeated).fit(cov_kwds={"groups": fresh["g"]})
    with pytest.raises(JackknifeError, match="index repeats"):
        jackreg.wls("y ~ x", repeated, weights=fresh["w"])
    expected = jackreg.wls("y ~ x", data, weights="w").fit().bse
    close(jackreg.wls("y ~ x", repeated, weights=2 * repeated["w"]).fit().bse, expected)
    close(jackreg.wls("y ~ x", fresh, weights=dd.from_pandas(data["w"], 3)).fit().bse, expected)


@pytest.mark.parametrize("build", [jackreg.ols, smf.ols])
@pytest.mark.parametrize("dtype", [int, str, "category"])
@pytest.mark.parametrize("shuffled_at_the_fit", [False, True])
def test_a_column_of_a_sorted_and_reset_copy_draws_a_warning(build, dtype, shuffled_at_the_fit):
    data = frame().astype({"g": dtype})
    data = data.sample(frac=1, random_state=0) if shuffled_at_the_fit else data
    fit, right = build("y ~ x", data).fit(), jackreg.ols("y ~ x", data).fit(groups="g")
    moved = data.sort_values("x")
    close(jackreg.jackknife(fit, groups=moved["g"]).bse, right.bse)
    moved = moved.reset_index(drop=True)
    with pytest.warns(JackknifeWarning, match="under other row labels.*give the name 'g'"):
        jackreg.jackknife(fit, groups=moved["g"])
    close(jackreg.jackknife(fit, groups="g").bse, right.bse)
    on_purpose = jackreg.jackknife(fit, groups=moved["g"].rename("placebo"))
    close(on_purpose.bse, jackreg.jackknife(fit, groups=moved["g"][data.index].to_numpy()).bse)


def test_an_array_beside_a_subset_of_full_length_draws_a_warning():
    data = frame()
    drawn = np.random.default_rng(0).integers(len(data), size=len(data))
    right = jackreg.wls("y ~ x", data.iloc[drawn], weights="w").fit(groups="g")
    with pytest.warns(JackknifeWarning, match="weights could be in the order of either"):
        model = jackreg.wls("y ~ x", data, subset=drawn, weights=data["w"].to_numpy())
    with pytest.warns(JackknifeWarning, match="groups could be in the order of either"):
        close(model.fit(groups=data["g"].to_numpy()).bse, right.bse)
    close(jackreg.wls("y ~ x", data, subset=drawn, weights="w").fit(groups="g").bse, right.bse)
    equal = jackreg.wls("y ~ x", data, subset=drawn, weights=2).fit()
    close(equal.bse, jackreg.ols("y ~ x", data.iloc[drawn]).fit().bse)


@pytest.mark.skipif(not uses_patsy(), reason="under formulaic, statsmodels keeps no outside names")
def test_a_saved_formula_keeps_the_knots_of_its_fit():
    data, knots = frame(), [1.0]
    res = jackreg.ols("y ~ bs(x, knots=knots)", data).fit()
    knots[0] = 2.0
    close(pickle.loads(pickle.dumps(res)).predict(data), res.fittedvalues)


def test_a_named_time_keeps_its_gaps():
    periods = np.resize([0, 1, 2, 6, 7, 12], 40)
    data, options = frame().assign(year=1990 + periods), {"maxlags": 2}
    stock = smf.ols("y ~ x", data).fit(
        cov_type="hac-groupsum", cov_kwds=options | {"time": periods}
    )
    ours = jackreg.ols("y ~ x", data).fit(cov_type="hac-groupsum", time="year", **options)
    close(ours.bse, stock.bse)


def test_an_option_that_statsmodels_would_ignore_is_named():
    model, options = jackreg.ols("y ~ x", frame()), {"maxlags": 2, "groups": "g"}
    ignored = "ignored. 'groups' is not an option of 'HAC'"
    with pytest.warns(JackknifeWarning, match=ignored):
        model.fit().get_robustcov_results("HAC", **options)
    with pytest.warns(JackknifeWarning, match=ignored):
        model.fit(cov_type="HAC", cov_kwds=options)


def test_a_dict_of_names_for_absorb_points_to_a_list():
    with pytest.raises(JackknifeError, match="list their names"):
        jackreg.ols("y ~ x", frame(), absorb={"firm": "g"})


def test_a_series_with_the_repeated_index_of_arrays_that_lost_rows_is_matched():
    data = stacked(frame())
    data.iloc[3, data.columns.get_loc("x")] = np.nan
    model = jackreg.OLS(data["y"], sm.add_constant(data[["x"]]), missing="drop")
    close(model.fit(groups=data["g"]).bse, jackreg.ols("y ~ x", data).fit(groups="g").bse)
    with pytest.raises(JackknifeError, match="does not match"):
        model.fit(groups=data["g"][::-1])


def test_weights_that_statsmodels_took_in_another_order_are_named():
    data = frame().assign(y=lambda d: d["y"].round())
    fit = smf.wls("y ~ x", data, weights=data["w"].sort_values()).fit()
    with pytest.raises(JackknifeError, match="weights or offsets were in another order"):
        jackreg.jackknife(fit, groups="g")


def test_weights_of_none_are_named():
    with pytest.raises(JackknifeError, match="weights is None"):
        jackreg.wls("y ~ x", frame(), weights=None)


def curve(x, a, b):
    return a + b * x["x"]


FROM_A_FRAME = {
    "subset": ("g", lambda d, v: jackreg.ols("y ~ x", d, subset=d["z"] > -1).fit(groups=v)),
    "stock subset": (
        "g",
        lambda d, v: jackreg.jackknife(smf.ols("y ~ x", d, subset=d["z"] > -1).fit(), groups=v),
    ),
    "weights": ("w", lambda d, v: jackreg.wls("y ~ x", d, weights=v).fit()),
    "absorb": ("f", lambda d, v: jackreg.ols("y ~ x", d, absorb=v).fit()),
    "cluster": ("g", lambda d, v: jackreg.ols("y ~ x", d).fit(cov_type="cluster", groups=v)),
    "curve": ("g", lambda d, v: jackreg.NLS(curve, d, d["y"], [1, 1]).fit(groups=v)),
    "statistic": (
        "g",
        lambda d, v: jackreg.jackknife_statistic(d, lambda e: e["y"].mean(), groups=v),
    ),
}


@pytest.mark.parametrize(("column", "fit"), FROM_A_FRAME.values(), ids=FROM_A_FRAME)
def test_every_argument_flags_a_column_of_a_sorted_and_reset_copy(column, fit):
    data = frame()
    close(fit(data, data[column]).bse, fit(data, column).bse)
    close(fit(data, 2 * data[column]).bse, fit(data, column).bse)
    with pytest.warns(JackknifeWarning, match="under other row labels"):
        fit(data, data.sort_values("x").reset_index(drop=True)[column])
