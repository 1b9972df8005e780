"""Formulas and frames as people type and read them, in every estimator that takes a formula."""

import io
import pickle
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from oracles import close, frame

import jackreg
from jackreg import JackknifeError, JackknifeWarning
from jackreg.compat.versions import uses_patsy

patsy_only = pytest.mark.skipif(not uses_patsy(), reason="formulaic has its own rules")


def on_dask(data, partitions=3):
    return pytest.importorskip("dask.dataframe").from_pandas(data, partitions)


ROUTES = {
    "ols": jackreg.ols,
    "wls": lambda formula, data: jackreg.wls(formula, data, weights=2.0),
    "jewls": jackreg.jewls,
    "rank": jackreg.rank_regression,
    "dask": lambda formula, data: jackreg.ols(formula, on_dask(data)),
}
routes = pytest.mark.parametrize("build", ROUTES.values(), ids=ROUTES)


def existing(formula, data):
    return jackreg.jackknife(smf.ols(formula, data).fit())


with_existing = pytest.mark.parametrize(
    "build", [*ROUTES.values(), existing], ids=[*ROUTES, "existing"]
)


def provinces(middle):
    y = [0, 10, 1] * 20 + np.sin(np.arange(60)) / 10
    return pd.DataFrame({"p": ["Krabi", middle, "Trang"] * 20, "y": y})


@patsy_only
@routes
@pytest.mark.parametrize("spelling", ["Nan", "nan", " NaN"])
def test_text_spelt_nan_is_missing_as_in_statsmodels_and_says_so(build, spelling):
    data = provinces(spelling)
    with pytest.warns(JackknifeWarning, match=f"p holds the text '{spelling}'.*category"):
        model = build("y ~ p", data)
    close(model.fit().params, build("y ~ p", data[data["p"] != spelling]).fit().params)


@patsy_only
def test_an_existing_fit_that_lost_a_level_spelt_nan_says_so():
    with pytest.warns(JackknifeWarning, match="p holds the text 'Nan'"):
        assert existing("y ~ p", provinces("Nan")).nobs == 40


@patsy_only
@routes
@pytest.mark.parametrize("term", ["p", "C(p)", "C(p, Treatment('Trang'))"])
def test_a_category_spelt_nan_is_a_level_like_any_other(build, term):
    data, renamed = (provinces(name).astype({"p": "category"}) for name in ("Nan", "Nong"))
    res, expected = (build(f"y ~ {term}", own).fit() for own in (data, renamed))
    close(res.params, expected.params)
    close(res.bse, expected.bse)
    for new in (data, provinces("Nan")):
        close(res.predict(new[1:3]), expected.predict(renamed[1:3]))


@patsy_only
@pytest.mark.parametrize("labels", [["a", np.nan, "c"], [1, np.nan, 3], [1, None, "c"]])
def test_a_real_nan_in_a_list_drops_its_row(labels):
    data, names = provinces("b"), {"labels": labels * 20}
    res = jackreg.ols("y ~ C(labels)", data, eval_env=names).fit()
    assert list(res.params.index) == ["Intercept", f"C(labels)[T.{labels[2]}]"]
    close(res.params, smf.ols("y ~ p", data[data["p"] != "b"]).fit().params)


@with_existing
@pytest.mark.parametrize("variant", ["krabi", "Krabi ", "\u00a0KRABI"])
def test_levels_that_differ_by_case_or_spaces_are_named(build, variant):
    with pytest.warns(JackknifeWarning, match="factor p has labels that differ") as caught:
        build("y ~ p", provinces(variant))
    assert all(repr(label) in str(caught[0].message) for label in ("Krabi", variant))


@pytest.mark.parametrize(
    ("pair", "shown"),
    [
        ((0, "0"), "0 and '0'"),
        ((1.0, "1"), "1.0 and '1'"),
        (("A", "a "), "'a '"),
        (("x y", "x\u00a0y"), "xa0y"),
        (("\u00e9", "e\u0301"), "u0301"),
    ],
)
def test_groups_that_differ_by_type_case_or_spaces_are_named_and_count_apart(pair, shown):
    data = frame().assign(g=pd.Series([*pair, "b", "c"] * 10, dtype=object))
    with pytest.warns(JackknifeWarning, match=shown):
        assert jackreg.ols("y ~ x", data).fit(cov_kwds={"groups": "g"}).n_groups == 4
    with pytest.warns(JackknifeWarning, match=shown):
        jackreg.jackknife_statistic(data["y"], np.mean, groups=data["g"].tolist())


def test_lookalike_groups_are_found_across_partitions():
    data = frame().assign(g=np.repeat(["Acme", "b", "c", "acme"], 10))
    with pytest.warns(JackknifeWarning, match="'Acme' and 'acme'") as caught:
        jackreg.ols("y ~ x", on_dask(data, 4)).fit(cov_kwds={"groups": "g"})
    assert len(caught) == 1


@pytest.mark.parametrize("blank", ["", "  "])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_blank_label_is_a_missing_one(blank, dtype):
    data = provinces("b").assign(g=pd.Series([*"abcd" * 14, "a", blank, "c", "d"], dtype=dtype))
    for call in (
        lambda: jackreg.ols("y ~ p", data).fit(cov_kwds={"groups": "g"}),
        lambda: jackreg.rank_regression("y ~ p", data).fit(groups="g"),
        lambda: jackreg.jewls("y ~ p", data, replicate="g"),
        lambda: jackreg.ols("y ~ p", on_dask(data)).fit(cov_kwds={"groups": "g"}),
    ):
        with pytest.raises(JackknifeError, match="is missing in row 57 .a blank"):
            call()


def bits():
    return frame(48).assign(a=np.tile([1, 2], 24), firm=np.repeat([0, 4, 8], 16))


@patsy_only
@with_existing
@pytest.mark.parametrize("formula", ["y ~ a | firm", "y ~ (1 | firm)", "y ~ I(a > 1) | firm"])
def test_a_bar_between_numbers_draws_a_warning(build, formula):
    with pytest.warns(JackknifeWarning, match="bitwise OR"):
        build(formula, bits())


@patsy_only
def test_a_bar_keeps_its_meaning_and_is_silent_where_it_is_meant():
    data = bits().assign(p=lambda d: d["x"] > 1, q=lambda d: d["z"] > 0)
    with pytest.warns(JackknifeWarning, match=r"write I\(a \| firm\)"):
        res = jackreg.ols("y ~ a | firm", data).fit()
    close(res.params, jackreg.ols("y ~ I(a | firm)", data).fit().params)
    close(jackreg.ols("y ~ p | q", data).fit().params, existing("y ~ p | q", data).params)
    with pytest.raises(patsy.PatsyError, match="neither fixed nor random effects"):
        jackreg.ols("y ~ x | f", data)


@patsy_only
@pytest.mark.parametrize(
    ("term", "odd"),
    [
        ("v.fillna(v.mean())", np.nan),
        ("v.fillna(v.median())", np.nan),
        ("center(v.ffill())", np.nan),
        ("v.mask(v == 2.5, v.median())", 2.5),
        ("v.clip(upper=v.quantile(0.999))", 50.0),
    ],
)
@pytest.mark.parametrize("where", [slice(2100, 2101), slice(2500, None)])
def test_a_statistic_of_the_partition_is_refused_wherever_it_acts(term, odd, where):
    v = np.r_[np.tile([0.0, 1, 1, 1, 4], 500), np.tile([0.0, 3, 3, 3, 4], 500)]
    v[where] = odd
    data = pd.DataFrame({"y": np.sin(np.arange(5000)), "v": v})
    try:
        params = jackreg.ols(f"y ~ {term}", on_dask(data, 2)).fit().params
    except JackknifeError as error:
        params = str(error)
    if isinstance(params, str):
        assert "depends on other rows" in params
    else:
        close(params, jackreg.ols(f"y ~ {term}", data).fit().params)


@patsy_only
def test_terms_of_one_row_at_a_time_are_accepted_on_dask():
    data = frame(90).assign(w=lambda d: d["w"].where(d.index % 7 > 0))
    formula = "y ~ w.fillna(0) + np.log(w + 1) + f.map({'a': 'u', 'b': 'v'}) + C(x > 1) + center(z)"
    close(jackreg.ols(formula, on_dask(data)).fit().bse, jackreg.ols(formula, data).fit().bse)


@routes
@pytest.mark.parametrize("formula", ["y ~ wait", "wait ~ y"])
def test_durations_are_refused_by_name(build, formula):
    data = frame().assign(wait=pd.to_timedelta(np.arange(40) % 4, unit="D"))
    with pytest.raises(JackknifeError, match="wait holds durations"):
        build(formula, data)


@patsy_only
@routes
def test_dates_and_durations_can_be_factors(build):
    steps = np.arange(40) % 4
    data = frame().assign(k=steps, wait=pd.to_timedelta(steps, unit="D"))
    data["day"] = pd.Timestamp("2020-01-01") + data["wait"]
    expected = build("y ~ C(k)", data).fit()
    for term in ("day", "C(wait)", "day.dt.date", "day.dt.tz_localize('UTC')"):
        res = build(f"y ~ {term}", data).fit()
        close(res.params, expected.params)
        close(res.predict(data[:3]), expected.predict(data[:3]))


@pytest.mark.parametrize("unit", ["timedelta64[ns]", "timedelta64[s]", "datetime64[ns]"])
def test_times_are_no_sample_of_numbers(unit):
    times = pd.Series(np.arange(9).astype(unit), name="wait")
    with pytest.raises(JackknifeError, match="'wait'.* holds (dates|durations)"):
        jackreg.OLS(np.arange(9.0), times.to_frame())


@pytest.mark.parametrize("formula", ["y ~ f", "f ~ x"])
def test_a_wrong_meta_is_refused_by_name(formula):
    data = frame()
    wrong = on_dask(data).map_partitions(
        lambda part: part, meta=data[:0].astype({"f": float}), enforce_metadata=False
    )
    with pytest.raises(JackknifeError, match="f holds labels, but numbers were expected.*meta"):
        jackreg.ols(formula, wrong).fit()


@patsy_only
def test_a_mapping_may_hold_a_matrix():
    data = frame()
    y, x = data["y"].to_numpy(), data[["x", "z"]].to_numpy()
    res, expected = (
        jackreg.ols("y ~ X", {"y": y, "X": x}).fit(),
        jackreg.ols("y ~ x + z", data).fit(),
    )
    assert list(res.params.index) == ["Intercept", "X[0]", "X[1]"]
    close(res.bse, expected.bse)
    close(pickle.loads(pickle.dumps(res)).predict({"X": x[:3]}), expected.predict(data[:3]))
    part = jackreg.ols("y ~ X", {"y": y, "X": x.tolist()}, subset=y > 2).fit()
    close(part.bse, jackreg.ols("y ~ x + z", data[y > 2]).fit().bse)
    stock = smf.ols("y ~ X", {"y": y, "X": x, "g": data["g"].to_numpy()}).fit()
    close(jackreg.jackknife(stock, groups="g").bse, jackreg.jackknife(expected, groups="g").bse)


@patsy_only
@routes
@pytest.mark.parametrize(
    ("header", "hint"),
    [
        ("y;dose", "wrong separator. Read it with sep=';'"),
        ("y\tdose", r"sep='\\t'"),
        ("y,\ufeffdose", "byte-order mark"),
        ("y,Dose", "nearest column is 'Dose'"),
        ("y, dose", r"Write it as Q\(' dose'\)"),
        ("y,doses", "nearest column is 'doses'"),
        ("y,other", "columns y and other"),
    ],
)
def test_an_unknown_name_keeps_its_error_and_gains_the_nearest_column(build, header, hint):
    separator = header[1]
    data = pd.read_csv(io.StringIO(header + f"\n1{separator}2" * 6))
    with pytest.raises(patsy.PatsyError, match=f"is not defined.*{hint}"):
        build("y ~ dose", data)


@patsy_only
def test_other_unknown_names_gain_a_hint_too():
    data = frame().rename(columns={"g": "Firm ", "z": "net sales"})
    with pytest.raises(JackknifeError, match="nearest column is 'Firm '"):
        jackreg.ols("y ~ x", data).fit(cov_kwds={"groups": "firm"})
    with pytest.raises(SyntaxError, match=r"Q\('net sales'\)"):
        jackreg.ols("y ~ net sales", data)
    with pytest.raises(patsy.PatsyError, match="nearest column is 'X'"):
        jackreg.ols("y ~ x", data).fit().predict(data.rename(columns={"x": "X"}))


@routes
def test_a_frame_with_no_rows_is_called_that(build):
    with pytest.raises(JackknifeError, match="have no (usable )?rows"):
        build("y ~ x", pd.read_csv(io.StringIO("y,x\n")))


@patsy_only
@with_existing
@pytest.mark.filterwarnings("ignore:.*rank-deficient")
def test_an_unused_first_category_is_named(build):
    data = provinces("Loei").astype({"p": "category"}).query("p != 'Krabi'")
    with pytest.warns(JackknifeWarning) as caught:
        build("y ~ p", data)
    first = str(caught.pop(JackknifeWarning).message)
    assert "of p, 'Krabi', is unused" in first
    assert "remove_unused_categories" in first


@routes
@pytest.mark.parametrize(
    ("term", "rows", "levels"),
    [("id", 30, 30), ("id", 3000, 3000), ("id", 20_000, 5000), ("C(number)", 200_000, 200_000)],
)
def test_a_factor_of_too_many_levels_is_refused_at_once(build, term, rows, levels):
    number = np.arange(rows) % levels
    data = pd.DataFrame({"y": np.sin(number), "number": number, "id": [f"k{i}" for i in number]})
    start = time.process_time()
    with pytest.raises(JackknifeError, match=f"{levels:,} levels.*fewer than 5,000") as caught:
        build(f"y ~ {term}", data)
    assert term in str(caught.value)
    assert time.process_time() - start < 1


@patsy_only
def test_the_levels_of_an_interaction_count_together():
    a, b = np.divmod(np.arange(20_000) % 10_000, 100)
    with pytest.raises(JackknifeError, match=r"C\(a\):C\(b\) is a factor with 10,000 levels"):
        jackreg.ols("y ~ C(a) * C(b)", {"y": np.sin(a), "a": a, "b": b})


def test_a_jackknifed_statsmodels_fit_opens_at_the_top_of_a_script(tmp_path):
    data = frame()
    stock = smf.ols("np.abs(y) ~ center(z) * C(f) + np.log(x)", data).fit()
    res, new = jackreg.jackknife(stock), data[:5].copy()
    data["z"] += 100
    (tmp_path / "saved").write_bytes(pickle.dumps((res, new)))
    script = (
        "import pickle, sys, numpy as np; res, new = pickle.load(open(sys.argv[1], 'rb')); "
        "print(*res.bse, *res.predict(new))"
    )
    run = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "saved"], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    close(run.stdout.split(), [*res.bse, *stock.predict(new)])


@patsy_only
def test_a_loaded_statsmodels_formula_keeps_its_splines_contrasts_and_dropped_columns():
    data = frame()
    formula = "y ~ bs(x, df=4) + cr(w, df=3, constraints='center') + C(f, Sum) + z"
    res = jackreg.jackknife(smf.ols(formula, data, drop_cols=["z"]).fit())
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(res))))
    close(loaded.predict(data[:5]), res.fittedvalues[:5])
    close(loaded.wald_test_terms(scalar=True).pvalues, res.wald_test_terms(scalar=True).pvalues)
