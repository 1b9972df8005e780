"""The fast design builder against statsmodels' own reading of the same formula."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from oracles import close, frame

import jackreg
from jackreg.compat.versions import uses_patsy

pytestmark = pytest.mark.skipif(not uses_patsy(), reason="under formulaic, statsmodels builds")


@pytest.fixture(scope="module")
def data():
    data = frame(120).set_axis(np.arange(120)[::-1] // 2)
    data = data.assign(
        b=data["z"] > 0,
        c=pd.Categorical(np.resize(list("uvwvu"), 120), categories=list("wvu")),
        o=pd.Categorical(np.resize([3, 1, 2, 1], 120), ordered=True),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(120) % 4, unit="D"),
        **{"odd name": data["w"] ** 2},
    )
    data.iloc[[3, 50], data.columns.get_loc("w")] = np.nan
    data.iloc[7, data.columns.get_loc("f")] = None
    return data


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + w",
        "np.log(np.abs(y)) ~ 0 + f + x",
        "y ~ f * c + x:f + z:w",
        "y ~ f:c - 1",
        "y ~ (x + z + b) ** 2",
        "y ~ c / x + C(g) + o",
        "y ~ C(f, Treatment('b')) + C(o, Poly) + C(c, Sum):z + C(g, Helmert)",
        "y ~ C(f, levels=['c', 'a', 'b']) + C(day) + C(np.digitize(z, [0, 1]))",
        "y ~ center(x) + standardize(z, ddof=1) + I(center(standardize(x) ** 2)) + scale(g, "
        "center=False)",
        "y ~ bs(x, df=4):b + cr(z, df=3, constraints='center')",
        "y ~ Q('odd name') + I(x > 1) + np.column_stack([x, z])",
    ],
)
@pytest.mark.filterwarnings("ignore:Deleting", "ignore:The design")
def test_a_formula_means_what_it_means_in_statsmodels(data, formula):
    ours, theirs = jackreg.ols(formula, data), smf.ols(formula, data)
    pd.testing.assert_frame_equal(ours.data.orig_exog, theirs.data.orig_exog, rtol=1e-12)
    pd.testing.assert_frame_equal(ours.data.orig_endog, theirs.data.orig_endog)
    assert ours.data.missing_row_idx == theirs.data.missing_row_idx
    new = data.dropna().iloc[5:20].reset_index(drop=True)
    close(ours.fit().predict(new), theirs.fit().predict(new), 1e-7)


def test_drop_cols_and_a_mapping_as_data(data):
    ours, theirs = (m("y ~ x + z", data, drop_cols=["z"]).fit() for m in (jackreg.ols, smf.ols))
    close(ours.params, theirs.params)
    close(
        jackreg.ols("y ~ x", {"y": data["y"].tolist(), "x": data["x"].tolist()}).fit().params,
        theirs.params,
    )


def test_transforms_skip_missing_values_and_predict_reads_nullable_columns(data):
    res = jackreg.ols("y ~ center(w) + f", data).fit()
    close(res.params.iloc[-1], smf.ols("y ~ w + f", data).fit().params["w"])
    new = data.reset_index(drop=True)
    close(res.predict(new.convert_dtypes()), res.predict(new))


def test_missing_values_can_be_refused(data):
    with pytest.raises(jackreg.JackknifeError, match="w is missing in rows 58 and 34"):
        jackreg.ols("y ~ w", data, missing="raise")
