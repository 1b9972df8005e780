"""The closed forms against literal deletion and refitting, and seeded properties."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracles import TYPES, close, design, frame, jackknife_cov, leverage, literal_cov, lstsq, refits

import jackreg
from jackreg.core.linear import least_squares
from jackreg.core.rows import Rows


@pytest.mark.parametrize("cov_type", TYPES)
@pytest.mark.parametrize("weights", [None, "w"])
def test_covariances_match_refits(cov_type, weights):
    data = frame()
    model = jackreg.wls("y ~ x + z + f", data, weights=weights or 1.0)
    res = (model if weights else jackreg.ols("y ~ x + z + f", data)).fit(cov_type=cov_type)
    close(res.cov_params(), literal_cov(*design(res), cov_type))
    stock = smf.wls("y ~ x + z + f", data, weights=data["w"] if weights else 1.0).fit()
    close(jackreg.cov_jackknife(stock, cov_type), res.cov_params())


def test_deletions_and_pseudovalues_match_refits():
    res = jackreg.wls("y ~ x + z", frame(), weights="w").fit()
    x, y = design(res)
    b, deleted = lstsq(x, y), refits(x, y)
    close(res.params_deleted, deleted)
    close(res.pseudovalues("balanced"), 40 * b - 39 * deleted)
    close(res.pseudovalues("weighted"), b + 40 * (1 - leverage(x))[:, None] * (b - deleted))
    close(res.params_jackknife, (40 * b - 39 * deleted).mean(axis=0))
    close(res.bias, res.params - res.params_jackknife)
    close(res.cov_jackknife(center="estimate"), jackknife_cov(deleted, b))
    close(res.get_robustcov_results("jk-weighted").params_jackknife, b)


@pytest.mark.parametrize("outlier", [0, 1e7])
def test_influence_table_matches_refits(outlier):
    data = frame()
    data.loc[3, "y"] += outlier
    res = jackreg.wls("y ~ x + z", data, weights="w").fit()
    (x, y), table = design(res), res.influence_table()
    b, deleted, w = lstsq(x, y), refits(x, y), leverage(x)
    sigma = np.array(
        [np.linalg.norm(np.delete(y - x @ own, i)) / 36**0.5 for i, own in enumerate(deleted)]
    )
    missed = y - np.sum(x * deleted, axis=1)
    close(table["resid_deleted"], missed, 1e-8)
    close(table["student_resid"], missed * np.sqrt(1 - w) / sigma, 1e-8)
    close(table["c"], 40 * w * (y - x @ b) ** 2)
    close(table["cooks_d"], np.sum(((deleted - b) @ x.T) ** 2, axis=1) / (3 * res.scale))
    close(table["dfb_x"], (b - deleted)[:, 1] / sigma / np.linalg.inv(x.T @ x)[1, 1] ** 0.5, 1e-8)


def test_influence_table_matches_statsmodels():
    ours = jackreg.ols("y ~ x + z", frame()).fit().influence_table()
    stock = smf.ols("y ~ x + z", frame()).fit().get_influence().summary_frame()
    for name in ("student_resid", "cooks_d", "dffits", "dfb_Intercept", "dfb_z"):
        close(ours[name], stock[name])


@pytest.mark.parametrize("shift", [0, 100, 1e7], ids=["cholesky", "refined", "householder"])
@pytest.mark.parametrize("order", "CF")
def test_each_route_over_several_blocks_matches_refits(shift, order, monkeypatch):
    rng = np.random.default_rng(1)
    base = np.column_stack([np.ones(40_000), rng.normal(size=(40_000, 3)).round(3) * 1000 / 1024])
    x = np.array(base + np.array([0, shift, 0, 0]), order=order)
    y, weights = base.sum(axis=1) + rng.normal(size=40_000), rng.uniform(1, 2, 40_000)
    calls = []
    by_qr = least_squares.solve_by_qr
    monkeypatch.setattr(least_squares, "solve_by_qr", lambda rows: calls.append(1) or by_qr(rows))
    res = jackreg.WLS(y, x, weights).fit(cov_kwds={"center": "estimate"})
    assert bool(calls) == (shift > 1e5)
    stock = sm.WLS(y, base, weights).fit(cov_type="HC3")
    close(res.bse[1:], stock.bse[1:] * (1 - 1 / 40_000) ** 0.5, 1e-8)
    wx, wy = design(stock)
    for i in (0, 16_384, 39_999):
        close(res.params_deleted[i, 1:], lstsq(np.delete(wx, i, 0), np.delete(wy, i))[1:], 1e-8)


def test_block_size_changes_nothing():
    x, y = design(jackreg.ols("y ~ x + z", frame()).fit())

    class InFives(Rows):
        def blocks(self, size=0):
            return super().blocks(5)

    close(least_squares.solve_by_qr(InFives(x, y)).params, lstsq(x, y), 1e-12)


@pytest.mark.parametrize("far", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("groups", [None, "g"])
def test_leverage_near_one_matches_refits(far, groups):
    data = frame()
    data.loc[5, "z"] = far
    res = jackreg.ols("y ~ x + z", data).fit(cov_kwds={"groups": groups})
    deleted = refits(*design(res), None if groups is None else data["g"])
    close(res.params_deleted, deleted, 1e-14 * far + 1e-10)
    close(res.bse, np.sqrt(np.diag(jackknife_cov(deleted))), 1e-14 * far + 1e-10)


def test_variances_that_differ_enormously_keep_their_digits():
    data = frame(60)
    data["y"] *= np.where(data["f"] == "a", 1e-7, 1.0)
    res = jackreg.ols("y ~ f", data).fit(cov_type="jk-delete-d")
    quiet = data.loc[data["f"] == "a", "y"]
    assert res.bse["Intercept"] == pytest.approx(quiet.sem(), rel=1e-7)


@pytest.mark.parametrize("cov_type", TYPES)
@pytest.mark.parametrize("seed", range(3))
def test_row_order_scale_and_shift_change_nothing(cov_type, seed):
    data = frame(seed=seed)
    other = data.sample(frac=1, random_state=seed).assign(
        x=lambda d: d.x * 1e8, z=lambda d: d.z + 1e4
    )
    first, second = (jackreg.ols("y ~ x + z", d).fit(cov_type=cov_type) for d in (data, other))
    close(second.pvalues[1:], first.pvalues[1:], 1e-8)
    close(second.fvalue, first.fvalue, 1e-8)


def test_jackknife_plus_matches_refits():
    data, new = frame(), frame(9, seed=3)
    res = jackreg.ols("y ~ x + z", data).fit()
    x, y = design(res)
    deleted = refits(x, y)
    reach = np.abs(y - np.sum(x * deleted, axis=1))
    predicted = np.column_stack([np.ones(9), new[["x", "z"]]]) @ deleted.T
    ours = res.predict_interval(new, alpha=0.1)
    close(ours["mean"], res.predict(new))
    close(ours["lower"], np.sort(predicted - reach)[:, 3])  # floor(0.1 * 41) = 4
    close(ours["upper"], np.sort(predicted + reach)[:, 36])  # ceil(0.9 * 41) = 37
    with pytest.warns(jackreg.JackknifeWarning, match="too few"):
        assert np.isinf(res.predict_interval(new, alpha=0.01)["upper"]).all()
    with pytest.raises(jackreg.JackknifeError, match="exchangeable"):
        jackreg.wls("y ~ x", data, weights="w").fit().predict_interval(new)


def test_design_report_matches_the_sum_over_unit_responses():
    """Each estimator is quadratic in y, so its mean is its sum over y = sd_i e_i."""
    data = frame(15)
    variances = 1 + data["x"].to_numpy()
    model = jackreg.wls("y ~ x + z", data, weights="w")
    report, x = model.design_report(variances), model.wexog
    responses = np.diag(np.sqrt(variances * data["w"].to_numpy()))
    for cov_type in TYPES:
        close(report.expected_cov[cov_type], sum(literal_cov(x, y, cov_type) for y in responses))
    close(report.expected_cov["nonrobust"], sum(sm.OLS(y, x).fit().cov_params() for y in responses))
    jackknifed = np.array([15 * lstsq(x, y) - 14 * refits(x, y).mean(axis=0) for y in responses])
    close(report.true_cov_jackknife, jackknifed.T @ jackknifed)
    close(jackreg.OLS(None, x).design_report().ratios["jk-delete-d"], np.ones(3))
    with pytest.raises(jackreg.JackknifeError, match="no response"):
        jackreg.OLS(None, x).fit()
