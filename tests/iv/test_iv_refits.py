"""The deletions of two-stage least squares against literal refits of both stages."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import close, contrast_maps, hansen, jackknife_cov, leverage, reference
from panels import LAYOUTS
from two_stage import Literal, instrumented, model_of

import jackreg
from jackreg import JackknifeError, JackknifeWarning
from jackreg.core.iv.two_stage import TwoStage

pytestmark = pytest.mark.filterwarnings("ignore:The instruments are weak")

ONE = ["d"], ["x"], ["z1"]
OVER = ["d"], ["x", "z"], ["z1", "z2", "z3"]
TWO = ["d", "e"], ["x"], ["z1", "z2", "z3"]


@pytest.fixture
def refitted(monkeypatch):
    """The sizes of the units that were refitted literally."""
    sizes, refit = [], TwoStage.refit
    monkeypatch.setattr(TwoStage, "refit", lambda *a: sizes.append(len(a[1])) or refit(*a))
    return sizes


def check(data, roles, groups, rtol=1e-8, **options):
    """Compare the slopes' deletions, both covariances, K and a with their definitions."""
    names, literal = [*roles[0], *roles[1]], Literal.of(data, *roles, **options)
    count, labels = len(names), None if groups is None else data[groups]
    b, deleted = literal.params[:count], literal.deleted(labels)[:, :count]
    res = model_of(data, *roles, **options).fit(groups=groups)
    close(res.params[names], b, rtol)
    close(res.params_deleted[names] - res.params[names], deleted - b, rtol)
    close(res.cov_params().loc[names, names], jackknife_cov(deleted), rtol)
    rank = np.linalg.matrix_rank(literal.x)
    assert res.df_resid_inference == (len(data) - rank if groups is None else len(deleted) - 1)
    assert f"t({res.df_resid_inference:.0f})" in res.cov_kwds["description"]
    res = res.get_robustcov_results("jk-adjusted")
    close(res.cov_params().loc[names, names], (deleted - b).T @ (deleted - b), rtol)
    first = np.eye(literal.x.shape[1])[0]
    close(
        [res.df_adjusted["d"], res.scale_adjusted["d"]], hansen(literal.fitted, first, labels), 1e-6
    )


def test_the_cigarettes_values():
    data = pd.read_csv(reference("cigarettes.csv"))
    model = jackreg.iv(
        "lpacks ~ lprice + linc", data, endogenous="lprice", instruments="tdiff + rtax"
    )
    res = model.fit("jk-adjusted", groups="state")
    close(res.params, [9.736457606, -1.229101472, 0.256849958], 2e-9)
    close(res.bse, [0.586012780, 0.193130801, 0.214645510], 3e-9)
    close(res.df_adjusted, [20.872779, 20.263959, 22.792015], 3e-8)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("groups", [None, "g", "pair"])
@pytest.mark.parametrize("roles", [ONE, OVER, TWO], ids=["just", "over", "two"])
def test_deletions_are_those_of_both_stages(roles, groups, weights, refitted):
    data = instrumented(n=60)[0].assign(pair=np.arange(60) * 2 // 5)
    check(data, roles, groups, weights=weights)
    assert not refitted


@pytest.mark.parametrize("groups", [None, "g", "pair"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_absorbed_effects_equal_dummies_in_both_stages(layout, groups, refitted):
    data, absorb = instrumented(layout, n=80)
    check(data.assign(pair=np.arange(80) // 2), TWO, groups, absorb=absorb, weights="w")
    assert not refitted


def test_large_groups_that_cross_two_factors():
    data, absorb = instrumented("workers", n=400, groups=4)
    check(data, OVER, "g", absorb=absorb)


@pytest.mark.parametrize("groups", [None, "g"])
def test_irrelevant_instruments(groups):
    check(instrumented(n=60, strength=0)[0], TWO, groups, 1e-7)


@given(
    st.integers(0, 10**6),
    st.sampled_from([None, *LAYOUTS]),
    st.sampled_from([ONE, OVER, TWO]),
    st.sampled_from([None, "w"]),
    st.sampled_from([0.3, 3.0]),
)
def test_any_sample_agrees_with_refits_however_it_is_ordered_shifted_and_scaled(
    seed, layout, roles, weights, strength
):
    data, absorb = instrumented(layout or "crossing", seed, n=70, strength=strength)
    options = {"absorb": layout and absorb, "weights": weights}
    deleted = Literal.of(data, *roles, **options).deleted(data["g"])[:, 0]
    rng, changed = np.random.default_rng(seed), data.sample(frac=1, random_state=1)
    scales = dict(zip(["d", "x", "z1", "z3"], 10 ** rng.uniform(-6, 6, 4), strict=True))
    for name, scale in scales.items():
        changed[name] = (changed[name] + rng.uniform(-1e3, 1e3)) * scale
    res, other = (
        model_of(each, *roles, **options).fit("jk-adjusted", groups="g") for each in (data, changed)
    )
    close(res.params_deleted["d"], deleted, 1e-7)
    close(other.params_deleted["d"] * scales["d"], deleted, 1e-6)
    close(other.pvalues["d"], res.pvalues["d"], 1e-6)
    close(other.first_stage, res.first_stage, 1e-6)


@pytest.mark.parametrize("absorbed", [False, True])
@pytest.mark.parametrize("groups", [None, "g"])
@pytest.mark.parametrize("column", ["d", "x", "z1", "y"])
def test_an_extreme_row(column, groups, absorbed):
    data, absorb = instrumented(n=60)
    data.loc[20, column] = 1e6
    options = {"absorb": absorb if absorbed else None}
    deleted = Literal.of(data, *OVER, **options).deleted(groups and data[groups])
    res = model_of(data, *OVER, **options).fit(groups=groups)
    np.testing.assert_allclose(res.params_deleted["d"], deleted[:, 0], 1e-6)


@pytest.mark.parametrize("absorbed", [False, True])
@pytest.mark.parametrize("cov_type", ["jk-balanced", "jk-adjusted", "jk-weighted", "jk-delete-d"])
def test_a_regressor_that_is_its_own_instrument_gives_least_squares(cov_type, absorbed):
    data, absorb = instrumented(n=60)
    data, absorb = data.assign(copy=2 * data["d"] + 1), absorb if absorbed else None
    options = {"groups": "g"} if cov_type in ("jk-balanced", "jk-adjusted") else {}
    res = model_of(data, ["d"], ["x"], ["copy"], absorb, "w").fit(cov_type, **options)
    ols = jackreg.wls("y ~ d + x", data, weights="w", absorb=absorb).fit(
        cov_type=cov_type, **options
    )
    for name in ("params", "bse", "pvalues", "bias", "rsquared", "resid", "fvalue"):
        close(getattr(res, name), getattr(ols, name), atol=1e-11)
    close(res.pseudovalues("weighted"), ols.pseudovalues("weighted"))
    close(res.group_table("g"), ols.group_table("g"))
    close(res.influence_table(), ols.influence_table(), atol=1e-9)
    assert res.first_stage.loc["d", "fvalue"] == np.inf


def test_the_weighted_types_weigh_true_deletions_by_the_fitted_regressors():
    data = instrumented(n=50)[0]
    literal, names = Literal.of(data, *OVER), ["d", "x", "z", "Intercept"]
    gaps, room = literal.deleted() - literal.params, 1 - leverage(literal.fitted)
    res = model_of(data, *OVER).fit("jk-weighted")
    close(res.cov_params().loc[names, names], np.cov(50 * room * gaps.T) * 49 / (50 * 46))
    close(res.cov_jackknife("jk-delete-d").loc[names, names], gaps.T * room @ gaps)


@pytest.mark.parametrize("outlier", [0, 1e6])
@pytest.mark.parametrize("absorbed", [False, True])
def test_the_influence_table_has_the_structural_residuals_of_each_refit(absorbed, outlier):
    data, absorb = instrumented(n=70)
    data = data[data.groupby("unit")["y"].transform("size") > 1].copy()
    data.iloc[3, 0] += outlier
    options = {"absorb": absorb if absorbed else None, "weights": "w"}
    x, _, y = literal = Literal.of(data, *OVER, **options)
    table = model_of(data, *OVER, **options).fit().influence_table()
    deleted, w, rank = literal.deleted(), leverage(literal.fitted), np.linalg.matrix_rank(x)
    errors, moves = y - deleted @ x.T, (literal.params - deleted) @ literal.fitted.T
    others = np.where(np.eye(len(y)), 0, errors)
    sigma = np.sqrt((others**2).sum(axis=1) / (len(y) - rank - 1))
    scale = literal.resid @ literal.resid / (len(y) - rank)
    expected = {
        "resid": literal.resid,
        "w": w,
        "resid_deleted": np.diag(errors),
        "student_resid": literal.resid / sigma / np.sqrt(1 - w),
        "cooks_d": (moves**2).sum(axis=1) / (rank * scale),
        "dffits": np.diag(moves) / sigma / np.sqrt(w),
    }
    for name, values in expected.items():
        close(table[name], values, 1e-7)


def test_a_dummy_for_each_group_costs_no_refit(refitted):
    data = instrumented()[0]
    model = jackreg.iv("y ~ d + x + C(g)", data, endogenous="d", instruments="z1 + z2")
    res = model.fit(groups="g")
    assert res.bse.isna().sum() == 8
    deleted = Literal.of(data, ["d"], ["x"], ["z1", "z2"], ["g"]).deleted(data["g"])
    close(res.params_deleted[["d", "x"]], deleted[:, :2])
    assert not refitted
    absorbed = model_of(data, ["d"], ["x"], ["z1", "z2"], ["g"]).fit(groups="g")
    close(res.first_stage, absorbed.first_stage)


@pytest.mark.parametrize("absorbed", [False, True])
def test_a_lost_regressor_gets_nan_or_the_moore_penrose_value(absorbed):
    data, absorb = instrumented()
    data["own"] = (data["g"] == 2) * data["z"]
    roles, absorb = (["d"], ["x", "own"], ["z1", "z2"]), absorb if absorbed else None
    literal, model = Literal.of(data, *roles, absorb), model_of(data, *roles, absorb)
    deleted = literal.deleted(data["g"])[:, :3]
    with pytest.warns(JackknifeWarning, match="group 2 loses rank.*of own is NaN"):
        res = model.fit(groups="g")
    assert np.isnan(res.bse["own"])
    close(res.bse[["d", "x"]], np.sqrt(np.diag(jackknife_cov(deleted)))[:2])
    with pytest.warns(JackknifeWarning, match="Moore-Penrose"):
        res = model.fit("jk-adjusted", groups="g")
    close(res.bse[["d", "x", "own"]], np.linalg.norm(deleted - literal.params[:3], axis=0))
    with pytest.raises(JackknifeError, match="group 2 loses rank"):
        model.fit(groups="g", singular="raise")


@pytest.mark.parametrize("absorbed", [False, True])
@pytest.mark.parametrize("groups", [None, "g"])
def test_a_lost_instrument_loses_nothing_while_another_remains(groups, absorbed, refitted):
    data, absorb = instrumented(n=70)
    data["own"] = 1.0 * (data.index == 30)
    roles, absorb = (["d"], ["x"], ["z1", "own"]), absorb if absorbed else None
    check(data, roles, groups, absorb=absorb)
    assert not refitted
    res = model_of(data, *roles, absorb).fit(groups=groups, singular="raise")
    assert np.isnan(res.first_stage.loc["d", "fvalue"])
    assert "gives no first-stage F for d" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("absorbed", [False, True])
@pytest.mark.parametrize("cov_type", ["jk-balanced", "jk-adjusted"])
@pytest.mark.parametrize("confined", [["z1"], ["d"], ["d", "z1"]], ids="+".join)
def test_lost_identification_gives_nan_and_names_the_group(confined, cov_type, absorbed):
    data, absorb = instrumented()
    data[confined] = data[confined].mul(data["g"] == 3, axis=0)
    absorb = absorb if absorbed else None
    model, literal = model_of(data, *ONE, absorb), Literal.of(data, *ONE, absorb)
    deleted = literal.deleted(data["g"])[:, :2]
    with pytest.warns(JackknifeWarning, match="group 3 leads to a loss of identification"):
        res = model.fit(cov_type, groups="g")
    assert np.isnan(res.bse["d"])
    assert res.group_table()["singular"].tolist() == [g == 3 for g in range(8)]
    close(res.params_deleted.drop(3)[["d", "x"]], np.delete(deleted, 3, axis=0))
    # Without d, x keeps its meaning. With a d that nothing identifies, it shares in the loss.
    if "d" in confined:
        close(res.params_deleted["x"], deleted[:, 1])
        assert res.bse["x"] > 0
    else:
        assert np.isnan(res.bse["x"])
    with pytest.warns(JackknifeWarning, match="far too short"):
        dropped = model.fit(groups="g", singular="drop")
    close(dropped.bse["d"] ** 2, jackknife_cov(np.delete(deleted[:, 0], 3)).item())


def test_a_deletion_that_leaves_the_instrument_unrelated_loses_identification():
    z = np.r_[np.tile([1.0, 1, -1, -1], 5), 1, -1]
    d = np.r_[np.tile([1.0, -1], 10), 9, -9]
    data = {"y": np.sin(np.arange(22)), "d": d, "z": z, "g": np.arange(22) // 4}
    with pytest.warns(JackknifeWarning, match="group 5 leads to a loss of identification"):
        res = jackreg.iv("y ~ d", data, endogenous="d", instruments="z").fit(groups="g")
    assert res.params_deleted["d"].isna().tolist() == [False] * 5 + [True]


def test_an_exact_fit_has_degenerate_errors():
    data = instrumented()[0]
    with pytest.warns(JackknifeWarning, match="degenerate"):
        res = model_of(data.assign(y=2 * data["d"] - data["x"]), *OVER).fit()
    assert not res.bse.any()


def test_weighted_pseudovalues_of_groups_equal_those_with_the_dummies():
    data, absorb = instrumented(n=200)
    data = data[data.groupby("unit")["g"].transform("nunique") > 1]
    model = jackreg.iv("y ~ d + x + C(unit) + C(year)", data, endogenous="d", instruments="z1 + z2")
    expected = model.fit(groups="g").pseudovalues("weighted")[["d", "x"]]
    res = model_of(data, ["d"], ["x"], ["z1", "z2"], absorb).fit(groups="g")
    close(res.pseudovalues("weighted"), expected)


@pytest.mark.parametrize("absorbed", [False, True])
def test_k_and_a_leave_out_a_dropped_group(absorbed):
    data, absorb = instrumented()
    data["d"] *= data["g"] == 3
    model = (*ONE, absorb) if absorbed else ONE
    with pytest.warns(JackknifeWarning, match="far too short"):
        res = model_of(data, *model).fit("jk-adjusted", groups="g", singular="drop")
    fitted = Literal.of(data, *model).fitted
    maps = np.delete(contrast_maps(fitted, np.eye(fitted.shape[1])[0], data["g"])[:, 0], 3, axis=0)
    close(res.df_adjusted["d"], np.sum(maps**2) ** 2 / np.sum((maps @ maps.T) ** 2))
