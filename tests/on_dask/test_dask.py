"""Dask against the pandas answer, on threads and on two workers on the loopback address."""

import ast
import gc
import pickle
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from itertools import pairwise
from threading import Barrier

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from oracles import TYPES, close, frame

import jackreg
from jackreg import JackknifeError, JackknifeWarning
from jackreg.core.linear.batches import LargeGroups
from jackreg.inputs.formula.design_matrices import Formula
from jackreg.models.dask.partitions import GROUPS, Reader

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

FORMULA = "y ~ center(x) + standardize(np.abs(center(z))) * f"


@pytest.fixture(scope="module")
def data():
    data = frame(240, groups=12).sort_values("f").set_axis(np.arange(240) * 2)
    data.iloc[[5, 100], 1] = np.nan
    data.iloc[7, 4] = None
    data.iloc[[8, 9], 5] = [0, np.nan]
    data.iloc[200:210, 0] = np.nan
    return data


def split(data):
    """Partitions that lack levels, one that is empty, and one whose rows are all missing."""
    edges = [0, 30, 30, 31, 90, 120, 150, 170, 200, 210, 240]
    parts = [dask.delayed(data.iloc[a:b]) for a, b in pairwise(edges)]
    return dd.from_delayed(parts, meta=data.iloc[:0])


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["threads", "cluster"])
def scheduler(request):
    with (
        nullcontext()
        if request.param == "threads"
        else request.getfixturevalue("client").as_current()
    ):
        yield


def both(data, formula=FORMULA, cov_type="jk-balanced", **options):
    return [
        jackreg.wls(formula, d, weights="w").fit(cov_type=cov_type, cov_kwds=options)
        for d in (split(data), data)
    ]


@pytest.mark.parametrize(
    ("cov_type", "groups"), [*((t, None) for t in TYPES), (TYPES[0], "g"), (TYPES[3], "g")]
)
def test_dask_equals_pandas(data, scheduler, cov_type, groups):
    ours, expected = both(data, cov_type=cov_type, **({"groups": groups} if groups else {}))
    pd.testing.assert_frame_equal(ours.conf_int(), expected.conf_int(), rtol=1e-9)
    close(ours.t_test(np.ones(7)).pvalue, expected.t_test(np.ones(7)).pvalue)
    close(ours.f_test(np.eye(7)[1:3]).pvalue, expected.f_test(np.eye(7)[1:3]).pvalue)
    close(ours.params_jackknife, expected.params_jackknife)
    close(ours.pseudovalues().compute(), expected.pseudovalues())
    assert f"{expected.bse.iloc[1]:.4f}" in str(ours.summary())


def test_tables_are_lazy_and_labelled(data):
    ours, expected = both(data, groups="g")
    table = ours.influence_table()
    assert isinstance(table, dd.DataFrame)
    pd.testing.assert_frame_equal(table.compute(), expected.influence_table())
    pd.testing.assert_frame_equal(ours.group_table(), expected.group_table())
    close(ours.params_deleted.compute(), expected.params_deleted)
    close(ours.cov_jackknife(groups=None), expected.cov_jackknife(groups=None))
    close(ours.predict(split(data)).compute(), expected.predict(data))


def test_parquet_with_text_groups_and_lost_rank(data, tmp_path):
    data = data.assign(firm="firm " + data["g"].astype(str), single=1.0 * (data.index == 300))
    dd.from_pandas(data, npartitions=5).to_parquet(tmp_path)
    for formula, groups, unit in (
        ("y ~ x + single", None, "row 300"),
        ("y ~ x + I(firm == 'firm 0')", "firm", "group firm 0"),
    ):
        fits = []
        for source in (dd.read_parquet(tmp_path), data):
            with pytest.warns(JackknifeWarning, match=f"Deleting {unit}"):
                fits.append(jackreg.ols(formula, source).fit(cov_kwds={"groups": groups}))
        close(fits[0].bse, fits[1].bse)
        close(fits[0].params_deleted.compute(), fits[1].params_deleted)


def test_a_saved_result_needs_no_data(data):
    ours, expected = both(data, cov_type="jk-adjusted")
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(ours))))
    close(loaded.t_test(np.ones(7)).pvalue, expected.t_test(np.ones(7)).pvalue)
    close(loaded.predict(data), expected.predict(data))
    assert "jk-adjusted" in str(loaded.summary())
    with pytest.raises(JackknifeError, match="saved Dask result"):
        loaded.influence_table()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: jackreg.ols("y ~ I(z - z.mean())", d), "depends on other rows"),
        (lambda d: jackreg.ols("y ~ I(f == f.iloc[0])", d), "depends on other rows"),
        (lambda d: jackreg.ols("y ~ bs(z, df=4)", d), r"bs\(z, df=4\) is not offered"),
        (lambda d: jackreg.ols("y ~ z", d, subset=[1]), "subset is not offered"),
        (lambda d: jackreg.ols("y ~ z", d).fit(cov_type="HC3"), "'HC3' is not offered"),
        (
            lambda d: jackreg.ols("y ~ z", d).fit(cov_type="jk-delete-d", cov_kwds={"d": 2}),
            "d=2 is not",
        ),
        (lambda d: jackreg.ols("y ~ z", d).fit(cov_kwds={"groups": 5}), "int is not offered"),
        (
            lambda d: jackreg.ols("y ~ z", d).fit(cov_kwds={"groups": "f"}),
            "groups is missing in row 14",
        ),
        (lambda d: jackreg.ols("y ~ z", d).fit().fit_robust(), "fit_robust is not offered"),
        (lambda d: jackreg.ols("y ~ z", d).fit().resid, "resid is not offered"),
        # One partition, since of several the first to fail gives the message.
        (
            lambda d: jackreg.ols("y ~ I(z / 0)", d.repartition(npartitions=1)).fit(),
            "infinite in rows",
        ),
        (lambda d: jackreg.OLS(d["y"], d[["z"]]), "not offered on Dask"),
        (lambda d: jackreg.jewls("y ~ z", d), "jewls is not offered"),
        (lambda d: jackreg.hodges_lehmann(d["y"]), "not offered on Dask"),
        (lambda d: jackreg.jackknife_statistic(d, len), "not offered on Dask"),
    ],
)
def test_what_is_not_offered_is_refused_by_name(data, call, message):
    with pytest.raises(JackknifeError, match=message):
        call(split(data))


def test_a_worker_restarted_mid_run(data, client, tmp_path):
    def held(part):
        (tmp_path / "started").touch()
        deadline = time.monotonic() + 60
        while not (tmp_path / "restarted").exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        return part

    def restart():
        while not (tmp_path / "started").exists():
            time.sleep(0.02)
        try:
            busy = [worker for worker, tasks in client.processing().items() if tasks]
            return client.restart_workers(busy[:1])
        finally:
            (tmp_path / "restarted").touch()

    source = split(data).map_partitions(held, meta=data.iloc[:0])
    with ThreadPoolExecutor(1) as pool, client.as_current():
        restarted = pool.submit(restart)
        ours = jackreg.ols("y ~ x + z", source).fit(cov_kwds={"groups": "g"})
    assert list(restarted.result().values()) == ["OK"]
    close(ours.bse, jackreg.ols("y ~ x + z", data).fit(cov_kwds={"groups": "g"}).bse)


def test_the_refit_loop_runs_on_joblibs_dask_backend(client):
    def on_a_worker():
        return len(distributed.Worker._instances) > 0

    data = frame().assign(hit=lambda d: 1.0 * (d["y"] > 4))
    stock = smf.logit("hit ~ z", data).fit(disp=0)
    with client.as_current(), joblib.parallel_config(backend="dask", client=client):
        cov = jackreg.cov_jackknife(stock, n_jobs=-1)
        where = jackreg.jackknife_statistic(
            np.arange(9.0), lambda v: v.sum() + 100 * on_a_worker(), n_jobs=-1
        )
    close(cov, jackreg.cov_jackknife(stock))
    assert (where.params_deleted > 100).all()


@pytest.mark.parametrize("dtype", ["int64", "float64"])
def test_threads_that_start_together_find_the_same_groups(dtype):
    """pandas 2 fills an index's hash table on first use, while other threads already read it."""
    labels = pd.Series(np.random.default_rng(0).permutation(20_000)).astype(dtype)
    part = pd.DataFrame({"y": 1.0, "x": 2.0, GROUPS: labels[:50]})
    formula = Formula("y ~ x", {})
    formula.learn(part)
    start = Barrier(4)

    def codes(reader):
        start.wait()
        return reader.read(part, 0)[0].codes

    with ThreadPoolExecutor(4) as pool:
        for _ in range(30):
            reader = Reader(formula, "drop", pd.Index(labels))
            assert np.array_equal(list(pool.map(codes, [reader] * 4)), [np.arange(50)] * 4)


def test_threads_can_parse_a_formula_while_the_collector_switches_between_them():
    """Python 3.11 keeps one depth for all threads in ast.parse, and raises if it has changed."""

    def let_others_run(phase, info):
        if sys._getframe(1).f_code is ast.parse.__code__:
            time.sleep(1e-3)

    def parse(depth):
        return parse(depth - 1) if depth else [f.code for f in Formula(FORMULA, {}).factors]

    expected, thresholds = parse(0), gc.get_threshold()
    gc.callbacks.append(let_others_run)
    gc.set_threshold(5, 10**6, 10**6)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(parse, range(40))) == [expected] * 40
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(let_others_run)


def test_a_result_keeps_the_moments_of_its_own_groups_alone():
    def held():
        gc.collect()
        return sum(isinstance(each, LargeGroups) for each in gc.get_objects())

    res = jackreg.ols("y ~ x", dd.from_pandas(frame(), 2)).fit(groups="g")
    before = held()
    for name in ("f", "g", "f"):
        res.group_table(name), res.cov_jackknife("jk-adjusted", groups=name)
    assert held() == before
