"""Hansen's adjustment against its definition, and joint tests against their nominal size."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from oracles import close, contrast_maps, design, frame, hansen, literal_cov
from scipy import linalg, stats

import jackreg

CASES = [
    ("y ~ x + z", None),
    ("y ~ x + z", "g"),
    ("y ~ x + z + f", "pair"),
    ("y ~ x + z + treated", "g"),
    ("y ~ x + z + C(g)", "g"),
    ("y ~ x + z + single", None),
    ("y ~ x + far", None),
]


def adjusted(formula, groups):
    data = frame(42).assign(
        pair=np.arange(42) // 2,
        treated=lambda d: 1.0 * (d["g"] == 1),
        single=1.0 * (np.arange(42) == 3),
        far=lambda d: d["z"].where(d.index != 0, 3000),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Moore-Penrose")
        res = jackreg.wls(formula, data, weights="w").fit(
            cov_type="jk-adjusted", cov_kwds={"groups": groups}
        )
    return res, data, None if groups is None else data[groups]


@pytest.mark.parametrize(("formula", "groups"), CASES)
def test_coefficients_match_the_definition(formula, groups):
    res, _, labels = adjusted(formula, groups)
    x, y = design(res)
    df, scale = np.transpose([hansen(x, r, labels) for r in np.eye(x.shape[1])])
    close(res.cov_params(), literal_cov(x, y, "jk-adjusted", labels))
    close(res.df_adjusted, df, 1e-8)
    close(res.scale_adjusted, scale, 1e-8)
    close(res.pvalues, 2 * stats.t.sf(scale * np.abs(res.tvalues), df), 1e-7)
    close(res.conf_int(0.1)[1], res.params + stats.t.ppf(0.95, df) * res.bse / scale, 1e-7)


@pytest.mark.parametrize(("formula", "groups"), CASES)
def test_contrasts_and_predictions_have_their_own_law(formula, groups):
    res, data, labels = adjusted(formula, groups)
    rows = res.model.exog[:3]
    df, scale = np.transpose([hansen(design(res)[0], r, labels) for r in rows])
    test = res.t_test(rows)
    close(test.pvalue, 2 * stats.t.sf(scale * np.abs(test.tvalue), df), 1e-7)
    close(test.conf_int()[:, 1], test.effect + stats.t.ppf(0.975, df) * test.sd / scale, 1e-7)
    has_own_effects = groups == "g" and "C(g)" in formula
    with pytest.warns(jackreg.JackknifeWarning) if has_own_effects else nullcontext():
        close(res.get_prediction(data[:3]).conf_int(), test.conf_int(), 1e-7)
        close(res.get_prediction().conf_int()[:3], test.conf_int(), 1e-7)
    close(res.f_test(rows[1]).pvalue, test.pvalue[1], 1e-7)


@pytest.mark.parametrize(("formula", "groups"), CASES[:-1])
def test_joint_test_matches_its_definition_before_and_after_remove_data(formula, groups):
    res, _, labels = adjusted(formula, groups)
    x, _ = design(res)
    r = np.random.default_rng(0).normal(size=(2, x.shape[1]))
    c = contrast_maps(x, r, labels)
    values, vectors = linalg.eigh(np.einsum("gsi,gti->st", c, c), r @ np.linalg.inv(x.T @ x) @ r.T)
    standard = np.einsum("su,gsi->gui", vectors / np.sqrt(values), c)
    pairs = np.einsum("gsi,hti->ghst", standard, standard)
    eta = 6 / (np.einsum("ghss,ghtt->", pairs, pairs) + np.einsum("ghst,ghts->", pairs, pairs))
    turned = vectors.T @ r
    gaps = np.sqrt(values) * (turned @ res.params)
    f = (
        gaps
        @ np.linalg.solve(turned @ res.cov_params().to_numpy() @ turned.T, gaps)
        * (eta - 1)
        / (2 * eta)
    )
    single = res.t_test(r).pvalue
    for _ in range(2):
        test = res.f_test(r)
        close([test.fvalue, test.df_denom], [f, eta - 1], 1e-7)
        close(res.t_test(r).pvalue, single, 1e-7)
        res.remove_data()


@pytest.mark.parametrize(
    ("sizes", "spread", "least"),
    [
        ([1] * 50, 0.2, 0.02),
        ([1] * 50, 1, 0),
        ([2] * 15 + [4] * 5, 0.2, 0.02),
        ([2] * 8 + [4, 6, 10, 14], 1, 0),
    ],
    ids=["mild rows", "skewed rows: conservative", "mild groups", "skewed groups: conservative"],
)
def test_joint_tests_hold_their_size(sizes, spread, least):
    rng = np.random.default_rng(2)
    x = np.column_stack([np.ones(50), rng.lognormal(sigma=spread, size=(50, 3))])
    options = {"groups": np.repeat(np.arange(len(sizes)), sizes) if len(sizes) < 50 else None}
    pvalues = [
        jackreg.OLS(y, x).fit(cov_type="jk-adjusted", cov_kwds=options).f_pvalue
        for y in rng.normal(size=(1000, 50))
    ]
    assert np.isfinite(pvalues).all()
    assert least <= np.mean(np.less(pvalues, 0.05)) < 0.05 + 3 * (0.05 * 0.95 / 1000) ** 0.5


def test_one_treated_group_warns_of_the_conservative_value():
    data = frame().assign(t=lambda d: 1.0 * (d["g"] == 2))
    with pytest.warns(jackreg.JackknifeWarning, match="group 2 .* of t is Hansen's conservative"):
        res = jackreg.ols("y ~ x + t", data).fit(cov_type="jk-adjusted", cov_kwds={"groups": "g"})
    assert np.isfinite(res.pvalues).all()


def test_the_summary_recommends_it_only_where_few_rows_dominate():
    model = jackreg.ols("y ~ x", jackreg.datasets.enlarger())
    assert "Use cov_type='jk-adjusted'" in " ".join(str(model.fit().summary()).split())
    assert "dominate" not in str(model.fit(cov_type="jk-adjusted").summary())
    assert "dominate" not in str(jackreg.ols("y ~ z", frame(200)).fit().summary())
    close(model.fit().df_adjusted, model.fit(cov_type="jk-adjusted").df_adjusted)


def test_the_normal_distribution_in_place_of_the_adjustment_draws_a_warning():
    with pytest.warns(jackreg.JackknifeWarning, match="use_t=False discards"):
        res = jackreg.ols("y ~ x", frame()).fit(cov_type="jk-adjusted", use_t=False)
    close(res.pvalues, 2 * stats.norm.sf(np.abs(res.tvalues)))
