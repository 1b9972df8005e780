"""The design builder equals statsmodels' on generated formulas and frames."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import assume, given
from hypothesis import strategies as st
from oracles import close

import jackreg
from jackreg.compat.versions import uses_patsy

pytestmark = [
    pytest.mark.skipif(not uses_patsy(), reason="under formulaic, statsmodels builds"),
    pytest.mark.filterwarnings("ignore"),
]

ROWS = 24
LABELS = ["a", "b", "B", "b ", "", "Nan", "nan", "None", "NA", "inf", "é", "x:y", "[T.a]"]
#: z has no missing values, since jackreg's center and standardize skip them and patsy's do not.
FACTORS = [
    "x", "z", "k", "flag", "text", "kind", "day", "C(k)", "C(x > 0)", "C(text)", "C(text, Sum)",
    "C(k, Poly)", "C(k, Diff)", "C(flag, Helmert)", "C(k, levels=[2, 0, 1])", "C(k, Treatment(1))",
    "C(list(text))", "C(gaps)", "C(list(gaps))", "gaps", "maybe", "center(z)", "standardize(z)",
    "np.exp(x)", "I(x * z)", "I(k > 0)", "bs(z, df=3)", "np.c_[x, z]", "Q('odd name')",
    "np.where(z > 0, 'up', 'down')", "pd.cut(z, [-9, 0, 9])",
]  # fmt: skip


@st.composite
def frames(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1000)))

    def labels(choices):
        return pd.Series(rng.permutation(np.resize(np.array(choices, dtype=object), ROWS)))

    def holes(column):
        return column.mask(np.isin(np.arange(ROWS), draw(st.lists(st.integers(0, 23), max_size=2))))

    words = st.lists(st.sampled_from(LABELS), min_size=3, max_size=4, unique=True)
    kinds = draw(words)
    data = pd.DataFrame(
        {
            "y": holes(pd.Series(rng.normal(size=ROWS))),
            "x": holes(pd.Series(rng.normal(size=ROWS))),
            "z": rng.normal(size=ROWS),
            "odd name": rng.normal(size=ROWS),
            "k": labels([0, 1, 2]).astype(draw(st.sampled_from(["int64", "int8", "uint8"]))),
            "gaps": holes(labels([0.5, 1.0, 2.0]).astype(float)),
            "flag": labels([True, False]).astype(bool),
            "maybe": holes(labels([True, False])),
            "text": holes(labels(draw(words))).astype(object),
            "kind": pd.Categorical(holes(labels(kinds)), kinds, ordered=draw(st.booleans())),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(labels([0, 9]).astype(int), "D"),
        }
    )
    indexes = [np.arange(ROWS), rng.permutation(ROWS), np.arange(ROWS) // 2, labels(list("pqr"))]
    return data.set_axis(draw(st.sampled_from(indexes)))


@st.composite
def formulas(draw):
    factors = draw(st.lists(st.sampled_from(FACTORS), min_size=1, max_size=4))
    right = factors[0]
    for factor in factors[1:]:
        right = draw(st.sampled_from(["{} + {}", "{}:{}", "({}) * {}", "({}) / {}"])).format(
            right, factor
        )
    left = draw(st.sampled_from(["y", "np.abs(y)", "I(y - z)"]))
    return f"{left} ~ {right}{draw(st.sampled_from(['', ' - 1', ' + 0 + z']))}"


@given(formulas(), frames(), st.booleans())
def test_the_design_and_the_dropped_rows_are_those_of_statsmodels(formula, data, subset):
    chosen = (data["z"] > -1.5).to_numpy() if subset else None
    before = data.copy()
    ours, theirs = jackreg.ols(formula, data, chosen), smf.ols(formula, data, chosen)
    pd.testing.assert_frame_equal(ours.data.orig_exog, theirs.data.orig_exog, rtol=1e-12)
    pd.testing.assert_frame_equal(ours.data.orig_endog, theirs.data.orig_endog, rtol=1e-12)
    assert ours.data.missing_row_idx == getattr(theirs.data, "missing_row_idx", [])
    pd.testing.assert_frame_equal(data, before)


@given(formulas(), frames())
def test_predictions_are_those_of_statsmodels(formula, data):
    model = jackreg.ols(formula, data)
    assume(len(model.exog) > model.exog.shape[1])
    ours, theirs = model.fit(cov_type="nonrobust"), smf.ols(formula, data).fit()
    theirs._results.params = ours.params.to_numpy()
    new = data[::-2]
    predicted = ours.predict(new)
    assert predicted.index.equals(new.index)
    close(predicted, theirs.predict(new.reset_index(drop=True)), atol=1e-12)
