"""A Gaussian GLM with the identity link is refitted, and must give the linear model's answers."""

import re
import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
from oracles import TYPES, close, frame

import jackreg

UNITS = [(cov_type, {}) for cov_type in TYPES]
UNITS += [(cov_type, {"groups": "g"}) for cov_type in ("jk-balanced", "jk-adjusted")]


def pair(formula, data, cov_type, **options):
    """The GLM and the weighted least squares, each with the warnings that it gives."""
    results = []
    for fit in (
        smf.glm(formula, data, var_weights=data["w"]).fit(),
        jackreg.wls(formula, data, weights="w").fit(cov_type="nonrobust"),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res = jackreg.jackknife(fit, cov_type, **options)
        results.append((res, [str(each.message) for each in caught]))
    (glm, said), (linear, expected) = results
    assert said == expected
    return glm, linear


def same(glm, linear, *members):
    for member in members:
        close(member(glm), member(linear), rtol=1e-7, atol=1e-9)


SHARED = (
    lambda res: res.cov_params(),
    lambda res: res.conf_int(),
    lambda res: res.bias,
    lambda res: res.df_adjusted,
    lambda res: res.scale_adjusted,
    lambda res: res.params_deleted,
    lambda res: res.pseudovalues("weighted"),
    lambda res: res.f_test("x = 2, z = -1").fvalue,
    lambda res: res.f_test("x = 2, z = -1").pvalue,
    lambda res: res.t_test("x + z").conf_int(),
)


@pytest.mark.parametrize(("cov_type", "options"), UNITS)
def test_every_member(cov_type, options):
    data = frame()
    data.loc[5, "w"] = 0
    glm, linear = pair("y ~ x + z", data, cov_type, **options)
    same(glm, linear, *SHARED, lambda res: res.influence_table())
    same(glm, linear, lambda res: res.get_prediction(data[:4]).conf_int())
    assert glm.cov_kwds["description"] == linear.cov_kwds["description"]
    ratios = [res.nonlinear(lambda b: b["z"] / b["x"]) for res in (glm, linear)]
    same(*ratios, lambda res: res.conf_int(), lambda res: res.bias, lambda res: res.pseudovalues())


@pytest.mark.parametrize("scaling", ["external", "internal"])
def test_functions_under_delete_one(scaling):
    ratios = [
        res.nonlinear(lambda b: b["z"] / b["x"], scaling=scaling)
        for res in pair("y ~ x + z", frame(), "jk-delete-d")
    ]
    for name in ("bse", "bias", "third_moment", "third_moment_printed"):
        close(*(getattr(ratio, name) for ratio in ratios), rtol=1e-7)


@pytest.mark.parametrize(
    ("n", "units", "options"),
    [
        (40, {}, {}),
        (40, {}, {"method": "m-estimate"}),
        (30, {}, {"iterate": True}),
        (40, {"groups": "g"}, {"method": "trimmed-rows", "trim": 0.2}),
        (420, {}, {}),
    ],
)
def test_robust_fits(n, units, options):
    both = pair("y ~ x + z", frame(n), "jk-balanced", **units)
    members = (lambda res: res.conf_int(), lambda res: res.pseudovalues(), lambda res: res.trimmed)
    same(*(res.fit_robust(**options) for res in both), *members)
    if not units:
        ratios = [res.nonlinear(lambda b: b["z"] / b["x"], vectorized=True) for res in both]
        same(*(ratio.fit_robust(**options) for ratio in ratios), *members)


@pytest.mark.parametrize("singular", ["keep", "drop"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + z + I(1.0 * (g == 2))", {"groups": "g"}),
        ("y ~ x + z + I(1.0 * (g != 2))", {"groups": "g"}),
        ("y ~ x + z + I(1.0 * (x == x.max()))", {}),
    ],
)
def test_lost_rank_gets_the_moore_penrose_value(formula, options, singular):
    glm, linear = pair(formula, frame(), "jk-adjusted", singular=singular, **options)
    same(glm, linear, *SHARED)
    assert np.isfinite(glm.bse).all()


@pytest.mark.parametrize("cov_type", TYPES)
@pytest.mark.filterwarnings("ignore:.*rank-deficient")
def test_aliased_columns_and_a_row_of_leverage_one(cov_type):
    formula = "y ~ x + z + w + I(2 * w) + I(1.0 * (x == x.max()))"
    glm, linear = pair(formula, frame(), cov_type)
    same(glm, linear, *SHARED)
    same(glm, linear, lambda res: res.influence_table().drop(index=frame()["x"].idxmax()))


@pytest.mark.parametrize("options", [{}, {"groups": "g"}])
def test_summaries_and_plots(options):
    glm, linear = pair("y ~ x + z", frame(), "jk-balanced", **options)

    def figures(table):
        return [line for line in str(table).splitlines() if re.search(r"\d\.\d", line)]

    for ours, theirs in zip(glm.summary().tables[-2:], linear.summary().tables[-2:], strict=True):
        assert [line.split() for line in figures(ours)] == [
            line.split() for line in figures(theirs)
        ]
    assert str(glm.jackknife_summary().tables[0]) == str(linear.jackknife_summary().tables[0])
    pyplot = pytest.importorskip("matplotlib.pyplot")
    for plot in ("plot_influence", "plot_pseudovalues"):
        drawn = [getattr(res, plot)().axes[-1].lines for res in (glm, linear)]
        for ours, theirs in zip(*drawn, strict=True):
            close(ours.get_xydata(), theirs.get_xydata(), rtol=1e-7)
    pyplot.close("all")
