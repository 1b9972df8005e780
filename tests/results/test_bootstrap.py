"""The jackknife after the bootstrap: literal recomputation, and Wang, Rao and Shao's tables."""

import numpy as np
import pytest
from oracles import close, design, frame, lstsq

import jackreg
from jackreg import JackknifeError, JackknifeWarning

DATA = frame(21)[["y", "x"]].round(0).to_numpy()  # With duplicate rows.


def means(rows):
    return rows.mean(axis=0)


def jab(values, weights=1):
    return np.sqrt(20 / 21 * np.sum((weights * (values - values.mean(axis=0))) ** 2, axis=0))


@pytest.mark.parametrize(
    ("quantity", "literal"),
    [
        ("se", lambda own, i: own.std(axis=0)),
        ("bias", lambda own, i: own.mean(axis=0) - means(np.delete(DATA, i, axis=0))),
        (0.9, lambda own, i: np.quantile(own, 0.9, axis=0)),
        (lambda own: np.ptp(own, axis=0), lambda own, i: np.ptp(own, axis=0)),
    ],
)
def test_every_quantity_matches_recomputation(quantity, literal):
    res = jackreg.jackknife_after_bootstrap(DATA, means, n_resamples=300, rng=0, quantity=quantity)
    replicates = DATA[res.indices].mean(axis=1)
    lacking = np.array([(res.indices != i).all(axis=1) for i in range(21)])
    deleted = np.array([literal(replicates[own], i) for i, own in enumerate(lacking)])
    counts = lacking.sum(axis=1)[:, None]
    close(res.replicates, replicates)
    close(res.cov_params(), np.cov(replicates.T))
    close(res.counts, counts[:, 0])
    close(res.quantity_deleted, deleted)
    close(res.se_jab, jab(deleted))
    close(res.se_wjab(), jab(deleted, counts / (counts.mean() + 21)))
    close(res.se_wjab("natural"), jab(deleted, counts / counts.mean()))
    close(res.se_wjab("natural", form="printed"), jab(deleted * counts / counts.mean()))
    close(res.se_tibshirani, np.sqrt((1 + 1 / 300) * replicates.var(axis=0, ddof=1)))
    close(res.se_debiased**2, res.se_jab**2 * (1 - res.noise_share))
    assert "resamples" in str(res.summary())


def test_existing_resamples_are_not_recomputed():
    first = jackreg.jackknife_after_bootstrap(DATA[:, 0], np.mean, rng=0)
    calls = []
    second = jackreg.jackknife_after_bootstrap(
        DATA[:, 0],
        lambda v: calls.append(1) or v.mean(),
        indices=first.indices,
        replicates=first.replicates,
    )
    assert (second.se_jab, len(calls)) == (first.se_jab, 1)
    with pytest.raises(JackknifeError, match="R's start at 1"):
        jackreg.jackknife_after_bootstrap(DATA, means, indices=first.indices + 1)


def test_a_gross_outlier_costs_no_accuracy():
    y = np.r_[frame(20)["z"], 1e10]
    res = jackreg.jackknife_after_bootstrap(y, np.mean, rng=0)
    close(res.quantity_deleted[20], res.replicates[(res.indices != 20).all(axis=1)].std())


def test_debiasing_recovers_the_true_jackknife():
    y = frame(100)["z"].to_numpy()
    true = jackreg.jackknife_statistic(y, lambda v: v.std() / len(v) ** 0.5).bse
    runs = [
        jackreg.jackknife_after_bootstrap(y, np.mean, n_resamples=4000, rng=s) for s in range(8)
    ]
    assert np.mean([run.se_jab for run in runs]) > 1.8 * true
    close(np.mean([run.se_debiased**2 for run in runs]) ** 0.5, true, 0.2)


def test_too_few_resamples_say_how_many_are_needed():
    with pytest.warns(JackknifeWarning, match=r"At least \d\d resamples are needed"):
        jackreg.jackknife_after_bootstrap(frame(200)["y"], np.mean, n_resamples=5, rng=0)


# Weights, n, B, and the printed JAB and WJAB. Rows that several tables share are given once.
TABLES = {
    "natural": """20 10 .2202 .1938; 20 20 .1538 .1344; 20 40 .0982 .0952; 20 60 .0887 .0866;
    20 100 .0645 .0638; 20 500 .0415 .0413; 20 1000 .0328 .0327; 50 10 .2553 .2198;
    50 20 .1487 .1345; 50 40 .1074 .1024; 50 60 .0806 .0787; 50 100 .0646 .0635;
    50 500 .0309 .0307; 50 1000 .0251 .0251; 10 10 .2072 .1952; 30 10 .2297 .1970;
    40 10 .2399 .2125; 60 10 .2303 .1972; 10 20 .1422 .1321; 30 20 .1475 .1311;
    40 20 .1467 .1342; 60 20 .1518 .1362; 80 20 .1507 .1374""",
    "shrunk": """20 10 .2238 .0304; 20 20 .1461 .0350; 20 30 .1107 .0374; 20 50 .0850 .0390;
    20 100 .0761 .0489; 20 500 .0476 .0432; 20 1000 .0318 .0300; 50 10 .2470 .0143;
    50 20 .1534 .0176; 50 30 .1116 .0191; 50 50 .0842 .0218; 50 100 .0702 .0292;
    50 500 .0324 .0253; 50 1000 .0240 .0211; 10 10 .2096 .0484; 30 10 .2543 .0238;
    40 10 .2405 .0173; 60 10 .2470 .0121; 80 10 .2382 .0090; 10 20 .1585 .0628;
    30 20 .1430 .0250; 40 20 .1395 .0194; 60 20 .1507 .0147; 80 20 .1554 .0119;
    10 30 .1228 .0621; 30 30 .1212 .0306; 40 30 .1177 .0237; 60 30 .1127 .0164;
    80 30 .1184 .0133""",
}


@pytest.mark.filterwarnings("ignore:Fewer than two")
@pytest.mark.parametrize(
    ("weights", "row"), [(w, row.split()) for w in TABLES for row in TABLES[w].split(";")]
)
def test_ratios_of_tables_1_to_9(weights, row):
    n, count, rng = int(row[0]), int(row[1]), np.random.default_rng(0)
    pairs = []
    for x, indices in zip(
        rng.normal(size=(60, n)), rng.integers(n, size=(60, count, n)), strict=True
    ):
        res = jackreg.jackknife_after_bootstrap(
            x, np.mean, indices=indices, replicates=x[indices].mean(axis=1)
        )
        pairs.append([res.se_jab, res.se_wjab(weights)])
    plain, weighted = np.transpose(pairs)
    ratio = weighted.mean() / plain.mean()
    # Four errors of the difference between our 60 runs and the paper's 30, and its rounding.
    error = np.std(weighted - ratio * plain) / plain.mean() * (1 / 60 + 1 / 30) ** 0.5
    assert abs(ratio - float(row[3]) / float(row[2])) < 4 * error + 1e-4 / float(row[2])


@pytest.mark.parametrize("groups", [None, "g"])
def test_the_regression_bootstrap_matches_refits(groups):
    data = frame(60, groups=12).assign(g=np.arange(60) % 12)
    res = jackreg.wls("y ~ x + z", data, weights="w").fit(cov_kwds={"groups": groups})
    (x, y), boot = design(res), res.bootstrap(80, rng=0)
    units = np.arange(60) if groups is None else data["g"]
    rows = [
        np.concatenate([np.flatnonzero(units == unit) for unit in draw]) for draw in boot.indices
    ]
    close(boot.replicates, [lstsq(x[own], y[own]) for own in rows])
    assert not boot.singular.any()


def test_resamples_that_lose_rank_are_reported():
    res = jackreg.ols("y ~ x + t", frame().assign(t=1.0 * (np.arange(40) < 2))).fit()
    with pytest.warns(JackknifeWarning, match=r"\d+ of 200 resamples lose rank.* of t uses"):
        boot = res.bootstrap(200, rng=0)
    assert np.array_equal(boot.singular, (boot.indices >= 2).all(axis=1))
    assert np.array_equal(boot.singular, boot.replicates["t"].isna())
    x, y = design(res)
    close(boot.replicates["x"], [lstsq(x[own], y[own])[1] for own in boot.indices])
    close(boot.bse, boot.replicates.std())
    assert np.isfinite(boot.se_jab).all()
