"""The results are the model's own, and every member that uses a covariance uses the jackknife."""

import copy
import io
import pickle
import re
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from general_cases import DATA, FITS, TIGHT, design, fitted, flat, quiet
from oracles import close, frame, jackknife_cov
from scipy import stats
from statsmodels.iolib.summary2 import summary_col
from test_saved import LoaderOnly

import jackreg
from jackreg import JackknifeError

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")

KINDS = [name for name in FITS if " " not in name] + ["GEE grid", "MixedLM slopes"]
MULTINOMIAL = ["MNLogit", "ConditionalMNLogit"]


@cache
def jackknifed(name):
    return jackreg.jackknife(fitted(name), groups=DATA["g"].to_numpy() % 8)


def text_of(summary):
    return " ".join(str(summary).split())


def inner(results):
    return getattr(results, "_results", results)


@pytest.mark.parametrize("name", KINDS)
def test_tests_and_intervals_follow_the_jackknife(name):
    res, stock = jackknifed(name), fitted(name)
    assert isinstance(res._results, type(inner(stock)))
    params, cov = flat(stock.params), jackknife_cov(res.params_deleted)
    errors, eye = np.sqrt(np.diag(cov)), np.eye(len(cov))
    assert np.shape(res.bse) == np.shape(res.pvalues) == np.shape(stock.params)
    close(flat(res.bse), errors)
    close(flat(res.pvalues), 2 * stats.t.sf(np.abs(params / errors), 7))
    half = stats.t.ppf(0.95, 7) * errors
    close(np.reshape(np.asarray(res.conf_int(0.1)), (-1, 2)), np.c_[params - half, params + half])
    close(res.t_test(eye).pvalue, flat(res.pvalues))
    wald = params[:2] @ np.linalg.solve(cov[:2, :2], params[:2])
    close(res.wald_test(eye[:2], scalar=True).pvalue, stats.f.sf(wald / 2, 2, 7))
    close(res.pseudovalues().mean(axis=0), res.params_jackknife, 1e-4)
    close(res.nonlinear(lambda b: 2 * b.iloc[0]).bse, 2 * errors[0])
    close(res.group_table().filter(like="deleted_"), res.params_deleted)
    close(jackreg.jackknife(res).cov_params(), cov)


@pytest.mark.parametrize("name", KINDS)
def test_summaries_follow_the_jackknife(name):
    res = jackknifed(name)
    summary = quiet(lambda _: res.summary(), None)
    coefficients = str(summary.tables[1])
    assert "P>|t|" in coefficients
    printed = [float(each) for each in re.findall(r"-?\d+\.\d+", coefficients)]
    for value in (flat(res.bse)[0], flat(res.pvalues)[0]):
        assert np.abs(np.array(printed) - value).min() < 6e-4
    second = quiet(lambda _: res.summary2(), None)
    assert f"{flat(res.bse)[0]:.3f}"[:-1] in str(second)
    for each in (summary, second):
        assert "jackknife's over 8 groups" in text_of(each)
        assert "LLR p-value" not in text_of(each)
        assert "<table" in each.as_html()
        assert "tabular" in each.as_latex()
    assert "Most influential groups" in str(summary)
    first = res.params_deleted.columns[0]
    assert len(quiet(lambda _: res.summary(coefs=first), None).tables[1].data) == 2
    if name not in MULTINOMIAL:  # statsmodels' summary_col cannot take a matrix of coefficients.
        assert f"({res.bse.iloc[0]:.4f})" in str(summary_col([res, res]))


@pytest.mark.parametrize("name", KINDS)
def test_saving_and_removing_the_data_spare_the_users_fit(name):
    stock = quiet(FITS[name], DATA)
    before, model_state = flat(stock.bse), dict(vars(stock.model))
    res = jackreg.jackknife(stock, groups=DATA["big"].to_numpy())
    loaded = LoaderOnly(io.BytesIO(pickle.dumps(res))).load()
    close(loaded.params_deleted, res.params_deleted, 0)
    close(loaded.cov_jackknife(groups=3), copy.deepcopy(res).cov_jackknife(groups=3))
    expected = res.conf_int(), res.bias
    res.save(file := io.BytesIO(), remove_data=True)
    for bare in (res, LoaderOnly(io.BytesIO(file.getvalue())).load()):
        close(bare.conf_int(), expected[0], 0)
        close(bare.bias, expected[1], 0)
        assert "data have been removed" in text_of(bare.summary())
        with pytest.raises(JackknifeError, match="remove_data"):
            _ = bare.params_deleted
        with pytest.raises(JackknifeError, match="remove_data"):
            bare.group_table(groups=2)
    close(flat(stock.bse), before, 0)
    assert all(vars(stock.model)[key] is value for key, value in model_state.items())
    assert stock.model.data.endog is not None


def test_a_saved_result_opens_in_a_new_process(tmp_path):
    res = jackknifed("OrderedModel")
    res.save(tmp_path / "saved")
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).t_test('x').sd.item())"
    command = [sys.executable, "-c", code, str(tmp_path / "saved")]
    close(float(subprocess.run(command, capture_output=True, check=True).stdout), res.bse["x"])


@pytest.mark.parametrize("name", ["NegativeBinomialP", "MNLogit", "GEE grid"])
def test_marginal_effects_use_the_covariance(name):
    res, stock = jackknifed(name), copy.copy(inner(fitted(name)))
    stock.cov_params_default = jackknife_cov(res.params_deleted)
    close(res.get_margeff().margeff_se, stock.get_margeff().margeff_se, 1e-7)
    close(
        res.get_margeff().summary_frame()["Std. Err."], flat(stock.get_margeff().margeff_se), 1e-7
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("NegativeBinomial", {"which": "linear"}),
        ("ZeroInflatedNegativeBinomialP", {}),
        ("HurdleCountModel", {"which": "prob-zero"}),
        ("OrderedModel", {"which": "prob"}),
        ("BetaModel", {"which": "linear"}),
        ("GEE", {}),
        ("QuantReg", {}),
    ],
)
def test_predictions_use_the_covariance_and_its_degrees_of_freedom(name, options):
    res, stock, new = jackknifed(name), copy.copy(inner(fitted(name))), DATA.head(4)
    stock.cov_params_default = jackknife_cov(res.params_deleted)
    ours, expected = (
        quiet(lambda d, r=r: r.get_prediction(d, **options), new) for r in (res, stock)
    )
    close(ours.var_pred, expected.var_pred, 1e-7)
    assert ours.dist_args == (7,)
    close(res.predict(new), stock.predict(new))


def test_a_zero_inflated_prediction_leaves_its_rows_in_no_model():
    fit = quiet(FITS["ZeroInflatedNegativeBinomialP"], DATA)
    loglike, res = fit.model.loglike(flat(fit.params)), jackreg.jackknife(fit, groups=4)
    quiet(res.get_prediction, DATA.head(4))
    assert fit.model.loglike(flat(fit.params)) == loglike
    quiet(fit.get_prediction, DATA.head(4))
    close(jackreg.jackknife(fit, groups=4).bse, res.bse, 1e-12)


def test_the_members_of_single_models():
    mixed = jackknifed("MixedLM slopes")
    close(mixed.bse_fe, mixed.bse[:3])
    assert list(mixed.bse_re.index) == ["g Var", "g x x Cov", "x Var"]
    assert mixed.cov_re.equals(fitted("MixedLM slopes").cov_re)
    close(mixed.t_test(np.eye(3)).pvalue, mixed.pvalues[:3])
    assert f"{mixed.cov_re.iloc[0, 0]:.4f} {mixed.bse_re.iloc[0]:.4f}" in text_of(mixed.summary())
    assert "first" in str(mixed.summary(xname_fe=["first", "second", "third"]))

    gee = jackknifed("GEE")
    close(gee.standard_errors(), gee.bse)
    close(gee.standard_errors("naive"), fitted("GEE").standard_errors("naive"))

    hazard = jackknifed("PHReg")
    close(hazard.standard_errors, hazard.bse)
    close(hazard.predict(exog=DATA.assign(x=1, z=0).head(1)).standard_errors, [hazard.bse["x"]])
    close(hazard.summary2().tables[1].iloc[:, -2:], np.exp(hazard.conf_int()))

    counts = jackknifed("NegativeBinomial")
    close(counts.lnalpha_std_err, counts.bse["alpha"] / counts.params["alpha"])
    close(jackknifed("QuantReg").f_pvalue, jackknifed("QuantReg").f_test("x, z").pvalue)
    assert jackknifed("ConditionalLogit").n_groups == fitted("ConditionalLogit").n_groups


def test_a_multinomial_model_keeps_its_shapes_and_names():
    res, stock = jackknifed("MNLogit"), fitted("MNLogit")
    for ours, theirs in [(res.bse, stock.bse), (res.conf_int(), stock.conf_int())]:
        assert ours.index.equals(theirs.index)
        assert ours.columns.equals(theirs.columns)
    assert res.cov_params().index.equals(stock.cov_params().index)
    close(res.t_test("y2_x").sd, [[res.bse.loc["x", 1]]])
    assert "level=2:x" in repr(res)
    arrays = sm.MNLogit(DATA["level"].to_numpy(), design(DATA, "x").to_numpy()).fit(disp=0)
    assert jackreg.jackknife(arrays, groups=5).conf_int().shape == arrays.conf_int().shape


def test_the_overall_test_is_of_the_slopes_alone():
    res = jackknifed("ZeroInflatedPoisson")
    pvalue = res.f_test("inflate_z, x").pvalue
    assert f"Jackknife Wald p: {pvalue:.4g}" in text_of(quiet(lambda _: res.summary(), None))


def test_terms_are_tested_only_where_their_positions_are_known():
    model = sm.NegativeBinomialP.from_formula("count ~ x + C(sub)", DATA)
    res = jackreg.jackknife(model.fit(**TIGHT), groups="g")
    table = res.wald_test_terms(scalar=True).table
    close(table.loc["x", "pvalue"], res.pvalues["x"])
    close(res.t_test_pairwise("C(sub)").result_frame["std err"].iloc[0], res.bse["C(sub)[T.1]"])
    with pytest.raises(JackknifeError, match="several equations"):
        jackknifed("ZeroInflatedPoisson").wald_test_terms()


@pytest.mark.parametrize(
    "name", ["ZeroInflatedPoisson", "TruncatedLFPoisson", "MNLogit", "MixedLM"]
)
def test_plots(name):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    res = jackknifed(name)
    last = res.params_deleted.columns[-1]
    assert last in res.plot_deletions(last).axes[0].get_title()
    assert res.plot_deletions().axes
    assert res.plot_pseudovalues(coefs=last, against="x").axes[0].get_xlabel() == "group mean of x"
    pyplot.close("all")


def test_each_panel_of_a_multinomial_plot_has_its_own_estimate():
    votes = sm.datasets.anes96.load_pandas().data
    res = jackreg.jackknife(smf.mnlogit("I(PID // 3) ~ age", votes).fit(disp=0), groups=8)
    figure = res.plot_deletions(coefs=list(range(4)))
    for ax, estimate in zip(figure.axes, res.params.to_numpy().ravel(order="F"), strict=True):
        (line,) = [line for line in ax.lines if line.get_label() == "estimate"]
        assert estimate in [*line.get_xdata(), *line.get_ydata()]


def test_a_mixed_models_summary_keeps_the_digits_of_a_small_coefficient():
    data = frame(120, groups=12).assign(x=lambda d: d["x"] * 1e6)
    fit = smf.mixedlm("y ~ x", data, groups="g").fit(method="powell", ftol=1e-12)
    res = jackreg.jackknife(fit)
    line = next(row for row in res.summary().tables[1].data if row[0] == "x")
    assert f"{float(line[1]):.1e}" == f"{res.params['x']:.1e}"
    assert f"{float(line[2]):.1e}" == f"{res.bse['x']:.1e}"
