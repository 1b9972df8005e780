"""The printed tables of Hinkley (1977). Tolerances are the paper's rounding."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import DATA

import jackreg


@pytest.fixture(scope="module")
def miller():
    return jackreg.ols("y ~ x", jackreg.datasets.miller()).fit()


@pytest.fixture(scope="module")
def enlarger():
    return jackreg.ols("y ~ x", jackreg.datasets.enlarger()).fit(cov_type="jk-weighted")


def ratio(b):
    return b["Intercept"] / b["x"]


def test_table_2_2(miller):
    table, p, q = miller.influence_table(), miller.pseudovalues(), miller.pseudovalues("weighted")
    printed = [
        (table["resid"], "-0.99 0.24 0.50 1.08 0.39 -0.29 0.90 -0.50 -1.36 0.03"),
        (table["w"], "0.51 0.26 0.13 0.10 0.10 0.11 0.14 0.17 0.20 0.29"),
        (p["Intercept"], "-9.78 2.06 2.00 2.28 1.38 0.73 0.39 1.37 3.00 0.78"),
        (p["x"], "2.44 0.91 0.95 0.99 1.03 1.02 1.27 0.88 0.47 1.06"),
        (q["Intercept"], "-4.94 1.84 1.97 2.28 1.37 0.73 0.41 1.33 2.76 0.79"),
        (q["x"], "1.81 0.93 0.95 0.99 1.03 1.02 1.26 0.89 0.53 1.06"),
        (table["c"], "5.01 0.16 0.32 1.20 0.16 0.09 1.12 0.42 3.69 0.00"),
    ]
    for ours, row in printed:
        assert_allclose(ours, np.array(row.split(), float), atol=0.01)
    assert_allclose([miller.params["x"], miller.params_jackknife["x"]], [1.047, 1.101], atol=5e-4)
    assert miller.bse["x"] == pytest.approx(0.161, abs=5e-4)
    for ddof, error in ((1, 0.1019), (None, 0.1081)):
        cov = miller.cov_jackknife("jk-weighted", ddof=ddof)
        assert cov.loc["x", "x"] ** 0.5 == pytest.approx(error, abs=5e-5)
    footer = str(miller.jackknife_summary())
    assert all(figure in footer for figure in ("1.1008", "0.1001", "0.1614", "0.1019"))


def test_table_5_1(enlarger):
    printed = pd.read_csv(DATA / "hinkley_table_5_1.csv")
    printed.loc[41, "r"] = 0.025  # Misprinted as .245.
    table = enlarger.influence_table()
    assert_allclose(table["resid"], printed["r"], atol=1e-3)
    assert_allclose(table["w"], printed["w"], atol=1e-3)
    assert_allclose(table["c"], printed["c"], atol=0.01)
    assert_allclose(enlarger.pseudovalues()["x"] - enlarger.params["x"], printed["q"], atol=2e-3)
    assert_allclose(enlarger.params, [-5.272, 18.870], atol=5e-4)
    assert_allclose([enlarger.ssr, enlarger.bse["x"]], [3.0729, 0.1193], atol=5e-5)


def test_table_5_1_stars(enlarger):
    rows = enlarger.jackknife_summary().tables[0].data[2:]
    assert len(rows) == 56
    assert [i for i, row in enumerate(rows) if "*" in row[5]] == [0, 3, 4, 5, 7, 8, 9, 13, 33, 38]
    assert [i for i, row in enumerate(rows) if "**" in row[-1]] == [0, 2, 3, 4, 5, 6, 9, 31, 38, 48]
    assert len(enlarger.jackknife_summary(max_rows=20).tables[0].data[2:]) == 14


def test_table_2_1():
    ratios = []
    for n0 in range(2, 9):
        x = (np.arange(10) >= n0) * 1.0
        report = jackreg.ols("~ x", pd.DataFrame({"x": x})).design_report(1 + x)
        ratios.append(report.ratios.loc["x", ["jk-balanced", "jk-weighted", "nonrobust"]])
    printed = [  # With the usual ratio at n0 = 6, and the last column, corrected.
        [1.54, 1.21, 1.13, 1.13, 1.17, 1.30, 1.714],
        [0.78, 0.94, 1.00, 1.00, 0.96, 0.88, 0.677],
        [1.56, 1.35, 1.16, 1.00, 0.859, 0.73, 0.625],
    ]
    assert_allclose(np.transpose(ratios), printed, atol=0.01)


def test_example_2_2(miller):
    report = miller.model.design_report()
    for ours, printed in [
        (report.true_cov, [0.676, -0.091, 0.014]),
        (report.true_cov_jackknife - report.true_cov, [0.078, -0.010, 0.001]),
        (report.expected_cov["jk-balanced"], [1.007, -0.135, 0.021]),
        (report.expected_cov["jk-weighted"], [0.535, -0.071, 0.012]),
    ]:
        assert_allclose(ours.to_numpy()[np.triu_indices(2)], printed, atol=1e-3)


def test_table_3_1(miller):
    balanced, weighted = miller.nonlinear(ratio), miller.nonlinear(ratio, "jk-weighted", ddof=1)
    p = [-12.368, 2.055, 1.975, 2.215, 1.327, 0.719, 0.184, 1.426, 3.168, 0.729]
    q = [-6.381, 1.833, 1.941, 2.212, 1.326, 0.720, 0.212, 1.381, 2.906, 0.747]
    assert_allclose(balanced.pseudovalues(), p, atol=0.01)
    assert_allclose(weighted.pseudovalues(), q, atol=0.01)
    ours = [balanced.params, balanced.params_jackknife, balanced.bse, balanced.bse_delta]
    assert_allclose(ours, [0.8164, 0.1450, 1.4165, 0.7305], atol=5e-5)
    assert_allclose([weighted.params_jackknife, weighted.bse], [0.6915, 0.8244], atol=5e-5)


def test_table_3_2_by_simulation():
    x = np.column_stack([np.ones(10), jackreg.datasets.miller()["x"]])
    draws = []
    for errors in np.random.default_rng(0).normal(size=(2000, 10)):
        res = jackreg.OLS(x @ [1, 2] + errors, x).fit()
        balanced, weighted = (
            res.nonlinear(lambda b: b[:, 0] / b[:, 1], cov_type, vectorized=True, **options)
            for cov_type, options in ((None, {}), ("jk-weighted", {"ddof": 1}))
        )
        estimates = [balanced.params, balanced.params_jackknife, weighted.params_jackknife]
        draws.append([*estimates, balanced.bse**2, weighted.bse**2])
    # Three standard errors of the difference from the paper's 10,000 cases.
    allowed = 3 * np.std(draws, axis=0) * (1 / 2000 + 1 / 10000) ** 0.5
    assert np.all(np.abs(np.mean(draws, axis=0) - [0.526, 0.486, 0.501, 0.301, 0.142]) < allowed)
    corrections = np.mean(draws, axis=0)[1:3] - np.mean(draws, axis=0)[0]
    assert_allclose(corrections, [0.486 - 0.526, 0.501 - 0.526], atol=0.01)


def test_example_4_1(miller):
    assert_allclose(miller.fit_robust().params, [1.3420, 1.0165], atol=5e-5)
    assert miller.nonlinear(ratio).fit_robust().params == pytest.approx(1.2980, abs=5e-5)


def test_section_5_trimmed_fit(enlarger):
    fit = enlarger.fit_robust()
    ours = [fit.params["x"], fit.bse_winsorized["x"], fit.bse["x"]]
    assert_allclose(ours, [18.9356, 0.0236, 0.1469], atol=5e-5)
    assert fit.trimmed.sum().tolist() == [10, 10]


def test_delete_d_on_millers_data(miller):
    errors = [miller.delete_d(d).bse["x"] for d in (1, 2, 5, 8)]
    assert_allclose(errors, [0.127016, 0.126019, 0.119679, 0.099690], atol=5e-7)
    estimate = miller.nonlinear(ratio, "jk-delete-d", d=3)
    assert_allclose([estimate.bias, estimate.bse], [0.122888, 1.097663], atol=5e-7)
