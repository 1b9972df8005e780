"""The forms in which NLS takes its data and its function, and what it says of bad ones."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
from curves import rates, saturation, saturation_jacobian
from oracles import close

import jackreg
from jackreg import JackknifeError, JackknifeWarning

DATA = rates()
X, Y = DATA["x"], DATA["y"]


def fit(f=saturation, x=X, y=Y, p0=(1, 1), **options):
    return jackreg.NLS(f, x, y, p0, **options).fit()


@pytest.fixture(scope="module")
def plain():
    return fit()


def test_pandas_in_gives_labels_out_and_arrays_give_arrays(plain):
    assert list(plain.bse_usual.index) == ["top", "half"]
    for table in (plain.params_deleted, plain.resid, plain.predict(), plain.predict(X)):
        assert table.index.equals(DATA.index)
    arrays = fit(x=X.tolist(), y=Y.to_numpy())
    assert all(type(each) is np.ndarray for each in (arrays.params, arrays.resid, arrays.bse))
    close(arrays.t_test("half = 2").pvalue, plain.t_test("half = 2").pvalue)


@pytest.mark.parametrize(
    ("x", "first"),
    [
        ((X, DATA["w"]), lambda x: x[0]),
        (DATA[["x", "w"]].to_numpy().T, lambda x: x[0]),
        (DATA[["x", "w"]].to_numpy(), lambda x: x[:, 0]),
        (DATA.assign(name="a").convert_dtypes(), lambda x: x["x"]),
        ({"x": X.to_numpy()}, lambda x: x["x"]),
    ],
)
def test_the_forms_of_xdata(plain, x, first):
    res = fit(lambda x, top, half: saturation(first(x), top, half), x)
    close(res.bse, plain.bse, 1e-7)
    close(res.predict(x), plain.fittedvalues)
    with pytest.raises(JackknifeError, match="in the same form"):
        res.predict([1.0, 2.0, 3.0])


@pytest.mark.parametrize(
    ("f", "p0", "names"),
    [
        (lambda x, *b: saturation(x, *b), [1, 1], ["b0", "b1"]),
        (lambda x, a, b, power=1: saturation(x**power, a, b), [1, 1], ["a", "b"]),
        (partial(lambda x, a, b, c: saturation(x, a, b) + c, c=0), [1, 1], ["a", "b"]),
        (saturation, {"half": 2, "top": 9}, ["top", "half"]),
        (saturation, pd.Series({"half": 2, "top": 9}), ["top", "half"]),
    ],
)
def test_names_come_from_the_signature(plain, f, p0, names):
    res = fit(f, p0=p0)
    assert list(res.params.index) == names
    close(res.params, plain.params)


def test_weights_follow_their_labels_and_the_data_are_copied():
    data = DATA.copy()
    model = jackreg.NLS(saturation, data["x"], data["y"], [1, 1], weights=data["w"][::-1])
    data.iloc[:, :2] = 0.0
    close(model.fit().bse, fit(weights=DATA["w"].to_numpy()).bse)


def test_a_constant_curve_is_a_mean():
    close(fit(lambda x, level: level, p0=0).bse, [Y.sem()], 1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y.mask(X.min() == X)}, "'y' is missing in row run 0"),
        ({"x": X.mask(X.min() == X, np.inf)}, "'x' is infinite in row run 0"),
        ({"x": X[::-1]}, "indexes of xdata and ydata differ"),
        ({"x": X.to_numpy()[1:]}, r"xdata has shape \(23,\)"),
        ({"y": DATA[["x", "y"]]}, "one response for each row"),
        ({"x": X[:2], "y": Y[:2]}, "2 rows for 2"),
        ({"weights": -X}, "weights is negative"),
        ({"p0": [1, 1, 1]}, "p0 has 3 values.*top and half"),
        ({"p0": [1, np.nan]}, "p0 is not finite for half"),
        ({"p0": {"top": 1, "K": 1}}, "p0 names top and K"),
        ({"bounds": (2, 30)}, "outside the bounds for top and half"),
        ({"bounds": [(0, 20), (0, 5)]}, "lower bound of top and half is not below"),
        ({"bounds": ([0, 0, 0], 9)}, "bounds=.* is not valid"),
        ({"f": "top * x"}, "is not a function"),
        ({"f": lambda x, a, b: a * np.log(x - b / 4.9)}, "NaN or infinite in row run 0 at a=1"),
        ({"f": lambda x, a, b: a * math.exp(b * x)}, "f raised TypeError at a=1, b=1"),
        ({"f": lambda x, a, b: (a * x + b)[:, None]}, r"shape \(24, 1\)"),
        ({"f": lambda x, a, b: a * x + 1j * b}, "complex128"),
        ({"f": lambda x, a, b: a * b * x}, "rank-deficient.*determine a and b there"),
        ({"f": lambda x, a, b: a * x}, "rank-deficient.*determine b there"),
        ({"f": lambda x, a, b, c: a * np.exp(b + c * x), "p0": [1, 1, 0]}, "determine a and b t"),
        ({"y": X + X**2 / 50, "bounds": (0, np.inf)}, "not converged|run off"),
        ({"jac": lambda *given: saturation_jacobian(*given) * [1, 2]}, "derivative of f in half"),
        ({"jac": lambda *given: saturation_jacobian(*given).T}, r"jac returned .* \(2, 24\)"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(JackknifeError, match=message):
        fit(**arguments)


def test_an_f_that_writes_to_x_is_named_and_does_no_harm(plain):
    def careless(x, top, half):
        x /= half + x
        return top * x

    x = X.to_numpy(copy=True)
    with pytest.warns(JackknifeWarning, match="writes to its argument"):
        res = fit(careless, x)
    close(res.bse, plain.bse, 1e-7)
    assert np.array_equal(x, X)


def test_an_f_that_reuses_its_output_does_no_harm(plain):
    buffer = np.empty(len(X))

    def thrifty(x, top, half):
        return np.divide(top * x, half + x, out=buffer[: len(x)])

    close(fit(thrifty).bse, plain.bse, 1e-7)


def test_a_captured_array_is_named_and_keeps_its_rows(plain):
    captured = X.to_numpy()
    with pytest.warns(JackknifeWarning, match="array of fixed length"):
        res = fit(lambda x, top, half: top * x / (half + captured))
    close(res.params_deleted, plain.params_deleted)
    with pytest.raises(JackknifeError, match="cannot predict new rows"):
        res.predict(X + 1)


def test_an_f_that_mixes_its_rows_is_named():
    with pytest.warns(JackknifeWarning, match="depends on the other rows"):
        fit(lambda x, top, half: saturation(x / x.mean(), top, half))


def test_an_f_that_changes_after_the_fit_is_refused():
    settings = {"power": 1}
    res = fit(lambda x, top, half: saturation(x ** settings["power"], top, half))
    settings["power"] = 2
    for later in (lambda: res.predict([1.0]), lambda: res.cov_jackknife(groups=4)):
        with pytest.raises(JackknifeError, match="no longer gives the fitted values"):
            later()


def test_an_f_may_raise_outside_its_domain(plain):
    res = fit(lambda x, top, square: saturation(x, top, math.sqrt(square)), p0=[1, 500])
    close(res.params["square"], plain.params["half"] ** 2, 1e-7)


def test_predictions_name_rows_without_a_value(plain):
    with pytest.warns(JackknifeWarning, match="NaN or infinite in row 1 of xdata"):
        limits = plain.get_prediction([1.0, np.nan]).conf_int()
    assert np.isnan(limits).tolist() == [[False, False], [True, True]]


def test_what_needs_a_linear_model_is_refused(plain):
    with pytest.raises(JackknifeError, match="d=2 is not offered for NLS"):
        plain.cov_jackknife("jk-delete-d", d=2)
    for member in (plain.bootstrap, plain.predict_interval, partial(plain.delete_d, 2)):
        with pytest.raises(JackknifeError, match="needs a linear model, not NLS"):
            member()


@pytest.mark.parametrize("cov_type", ["jk-balanced", "jk-adjusted"])
def test_the_interval_for_a_new_response_does_not_depend_on_the_scale_of_the_weights(cov_type):
    data = jackreg.datasets.miller()

    def predicted(fitted, **options):
        model = jackreg.NLS(lambda x, a, b: a * x**b, data["x"], data["y"], [1, 1], weights=fitted)
        return model.fit(cov_type).get_prediction([4.0], **options).summary_frame().to_numpy()[0]

    unequal, given = 1 / data["x"], predicted(1 / data["x"], weights=1 / 4)
    close(predicted(1e6 * unequal, weights=1e6 / 4), given, 1e-6)
    close(predicted(unequal)[:4], given[:4], 1e-12)
    assert np.isnan(predicted(unequal)[4:]).all()
    close(predicted(np.full(len(data), 1e6)), predicted(None), 1e-6)


def test_a_dict_of_series_in_another_order_is_refused():
    with pytest.raises(JackknifeError, match="indexes of xdata and ydata differ"):
        fit(lambda x, a, b: saturation(x["x"], a, b), {"x": X[::-1]})


def test_the_weights_of_a_prediction_follow_their_labels():
    weights = (1 + X)[::-1]
    res = fit(weights=weights)
    close(res.get_prediction(weights=weights).se_obs, res.get_prediction().se_obs)
