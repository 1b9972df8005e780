"""Narrow floats, Polars and missing values in a general statistic, against clean float64 data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import close, frame

import jackreg
from jackreg import JackknifeError, JackknifeWarning

pl = pytest.importorskip("polars")

SINGLE = np.random.default_rng(0).normal(51.5, 0.01, 1000).astype("float32")
VALUES = [1.0, 4, 2, 8, 5, 7]


def bootstrap(data, statistic, **options):
    return jackreg.jackknife_after_bootstrap(data, statistic, n_resamples=100, rng=0, **options)


both = pytest.mark.parametrize("method", [jackreg.jackknife_statistic, bootstrap])


@pytest.mark.parametrize(
    ("data", "statistic"),
    [
        (SINGLE, np.mean),
        (pd.Series(SINGLE), np.mean),
        (pd.Series(SINGLE, dtype="Float32"), pd.Series.mean),
        (pd.DataFrame({"x": SINGLE, "s": "a"}), lambda d: d["x"].mean()),
        (pl.DataFrame({"x": SINGLE}), lambda d: d["x"].mean()),
        ((SINGLE, SINGLE), lambda a, b: (a + b).mean() / 2),
    ],
)
def test_float32_data_give_the_mean_no_bias(data, statistic):
    res = jackreg.jackknife_statistic(data, statistic)
    close(res.bse, SINGLE.astype(float).std(ddof=1) / 1000**0.5, 1e-7)
    assert abs(res.bias) < 1e-6 * res.bse


def test_float32_data_in_the_bootstrap():
    res, wide = (bootstrap(x, np.mean, quantity="bias") for x in (SINGLE, SINGLE.astype(float)))
    close([res.bse, res.quantity_value, res.se_jab], [wide.bse, wide.quantity_value, wide.se_jab])


def test_small_integers_do_not_overflow():
    res = jackreg.jackknife_statistic(np.array([100, 120, 90], "int8"), lambda x: (x * x).mean())
    close(res.pseudovalues(), [10_000, 14_400, 8_100])


@pytest.mark.parametrize("convert", [np.float32, lambda mean: float(np.float32(mean))])
def test_a_statistic_that_rounds_to_float32_is_reported(convert):
    with pytest.warns(JackknifeWarning, match="precision of float32"):
        jackreg.jackknife_statistic(SINGLE.astype(float), lambda x: convert(x.mean()))


@both
def test_a_statistic_that_takes_only_float32_still_gets_it(method):
    def mean(x):
        if x.dtype != np.float32:
            raise TypeError("float32 only")
        return x.mean(dtype=float)

    close(method(SINGLE[:30], mean).bse, method(SINGLE[:30], np.mean).bse)


@both
def test_polars_objects_reach_the_statistic(method):
    expected = method(np.array(VALUES), lambda x: x.var(ddof=1))
    table = pl.DataFrame({"x": VALUES})
    for res in (
        method(pl.Series(VALUES), lambda s: s.var()),
        method(table, lambda d: d["x"].var()),
        method(table.lazy(), lambda d: d.select(pl.col("x").var())),
        method((table["x"], table["x"]), lambda a, b: (a.var() + b.var()) / 2),
    ):
        close(np.ravel([res.params, res.bse]), [7.5, expected.bse])


@both
def test_a_numpy_function_that_refuses_polars_gets_arrays(method):
    res = method(pl.Series(VALUES), np.std)
    close(res.bse, method(VALUES, np.std).bse)
    assert "given NumPy arrays" in " ".join(str(res.summary()).split())


def test_groups_name_a_polars_column():
    data = frame()[["y", "g"]]
    results = [
        jackreg.jackknife_statistic(each, lambda d: d["y"].std(), groups="g")
        for each in (pl.DataFrame({name: data[name].to_numpy() for name in data}), data)
    ]
    close(*(res.params_deleted for res in results))


GAPPY = np.r_[[np.nan] * 7, VALUES, [np.nan] * 8]


@both
@pytest.mark.parametrize(
    ("data", "statistic"),
    [
        (pd.Series(GAPPY), np.mean),
        (pd.Series(GAPPY, dtype="Float64"), pd.Series.mean),
        (GAPPY, np.nanmean),
        (np.ma.masked_invalid(GAPPY), np.mean),
        (pl.Series(GAPPY, nan_to_null=True), lambda s: s.mean()),
        (pd.DataFrame({"x": GAPPY, "other": GAPPY[::-1], "id": range(21)}), lambda d: d.x.mean()),
    ],
)
def test_rows_that_the_statistic_skips_do_not_count(method, data, statistic):
    with pytest.warns(JackknifeWarning, match="skips rows 0, 1, .* other 6 rows count"):
        res = method(data, statistic)
    expected = method(VALUES, np.mean)
    close([res.params, res.bse, res.df], [expected.params, expected.bse, 5])


def test_a_correlation_counts_the_complete_pairs():
    data = frame(20)[["x", "y"]]
    data.loc[:3, "x"] = data.loc[15:, "y"] = np.nan
    with pytest.warns(JackknifeWarning, match="other 11 rows count"):
        res = jackreg.jackknife_statistic(data, lambda d: d["x"].corr(d["y"]))
    expected = jackreg.jackknife_statistic(data.dropna(), lambda d: d["x"].corr(d["y"]))
    pd.testing.assert_series_equal(res.params_deleted, expected.params_deleted)


def test_a_group_that_is_wholly_missing_does_not_count():
    data = frame().assign(y=lambda d: d["y"].mask(d["g"] == 1))
    with pytest.warns(JackknifeWarning, match="skips"):
        res = jackreg.jackknife_statistic(data, lambda d: d["y"].mean(), groups="g")
    assert res.params_deleted.index.tolist() == [0, 2, 3, 4, 5, 6]
    assert res.df == 5


@pytest.mark.parametrize(
    "statistic",
    [lambda d: d["id"].mean(), lambda d: d["x"].isna().mean(), lambda d: d["x"].fillna(0).mean()],
)
def test_gaps_that_are_unread_or_counted_leave_every_row_in(statistic):
    data = pd.DataFrame({"x": GAPPY, "id": range(21)})
    assert jackreg.jackknife_statistic(data, statistic).df == 20


def test_a_vector_whose_values_skip_different_rows_is_reported():
    with pytest.warns(JackknifeWarning, match="for x, but uses those rows for its other values"):
        jackreg.jackknife_statistic(pd.DataFrame({"x": GAPPY, "id": range(21)}), pd.DataFrame.mean)


PADDED = np.column_stack([np.arange(21.0), GAPPY])


@pytest.mark.parametrize(
    ("data", "statistic"),
    [
        (pd.DataFrame(PADDED, index=[0] * 21), lambda d: d[0].mean() - d[1].mean()),
        (tuple(map(pd.Series, PADDED.T)), lambda a, b: a.mean() - b.mean()),
        (np.ma.masked_invalid(PADDED), lambda a: a[:, 0].mean() - a[:, 1].mean()),
        (np.ma.masked_invalid(GAPPY), lambda a: a.mean() * len(a)),
        (
            pl.DataFrame(PADDED, ["a", "b"], nan_to_null=True),
            lambda d: d["a"].mean() - d["b"].mean(),
        ),
        (np.rec.fromarrays(PADDED.T), lambda a: a["f0"].mean() - np.nanmean(a["f1"])),
    ],
)
@pytest.mark.filterwarnings("ignore:Mean of empty slice", "ignore:.*converting a masked element")
def test_a_column_padded_with_gaps_is_reported(data, statistic):
    with pytest.warns(JackknifeWarning, match="but uses the rest of those rows"):
        jackreg.jackknife_statistic(data, statistic)


def test_a_masked_value_is_not_read_as_zero():
    with pytest.raises(JackknifeError, match="not finite without row 1"):
        jackreg.jackknife_statistic(np.ma.masked_invalid([np.nan, 3.0, np.nan]), np.mean)


def test_a_duration_that_numpy_rounds_is_reported():
    seconds = np.array([1, 2, 4, 8], "timedelta64[s]")
    with pytest.warns(JackknifeWarning, match="rounds to a whole unit"):
        jackreg.jackknife_statistic(seconds, np.mean)
    fine = jackreg.jackknife_statistic(seconds.astype("timedelta64[ns]"), np.mean)
    close(fine.bse / 1e9, jackreg.jackknife_statistic(seconds.astype(float), np.mean).bse, 1e-8)


@both
def test_a_gap_that_spoils_the_statistic_is_an_error(method):
    with pytest.raises(JackknifeError, match="not finite on the full sample.*missing values"):
        method(GAPPY, np.mean)
    with pytest.raises(JackknifeError, match="missing values"):
        method(pl.Series(GAPPY, nan_to_null=True), np.std)


@both
def test_data_that_change_later_alter_nothing(method):
    data = frame()["y"].to_numpy().copy()
    res, expected = (method(x, lambda x: x[:2] + x.mean()) for x in (data, data.copy()))
    data *= 100
    assert str(res.summary()) == str(expected.summary())


def test_resamples_that_change_later_alter_nothing():
    indices = np.random.default_rng(0).integers(6, size=(99, 6), dtype=np.uint8)
    replicates = np.array(VALUES)[indices].mean(axis=1)
    res = bootstrap(VALUES, np.mean, indices=indices, replicates=replicates)
    before = indices.copy(), replicates.copy()
    indices[:] = replicates[:] = 0
    res.indices[:] = 0
    assert np.array_equal(res.indices, before[0])
    assert np.array_equal(res.replicates, before[1])


def mean_of_x(data):
    return data["x"].mean()


def test_a_dict_is_held_for_later_work_and_saved():
    x = np.random.default_rng(0).normal(size=20)

    def later(data, statistic):
        boot = jackreg.jackknife_after_bootstrap(data, statistic, n_resamples=200, rng=0)
        boot, res = pickle.loads(pickle.dumps((boot, jackreg.jackknife_statistic(data, statistic))))
        return [
            *boot.conf_int(0.2, "bca"),
            *boot.conf_int(0.2, "studentized"),
            res.fit_robust().bse,
        ]

    np.testing.assert_allclose(later({"x": x}, mean_of_x), later(x, np.mean))
