"""Options of a fit, as keywords and in cov_kwds."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from oracles import close, frame

import jackreg


@pytest.mark.parametrize(
    ("cov_type", "options"),
    [
        ("jk-balanced", {"groups": "g", "center": "estimate"}),
        ("jk-adjusted", {"groups": "g"}),
        ("jk-weighted", {"ddof": 1}),
        ("jk-delete-d", {"d": 9, "n_resamples": 500, "rng": 0}),
        ("HAC", {"maxlags": 2}),
    ],
)
def test_keywords_equal_cov_kwds(cov_type, options):
    model = jackreg.wls("y ~ z", frame(), weights="w")
    close(
        model.fit(cov_type=cov_type, **options).bse,
        model.fit(cov_type=cov_type, cov_kwds=options).bse,
    )


def test_dask_and_rank_fits_take_both_forms():
    dd, data = pytest.importorskip("dask.dataframe"), frame()
    expected = jackreg.ols("y ~ z", data).fit(groups="g").bse
    close(jackreg.ols("y ~ z", dd.from_pandas(data, 2)).fit(groups="g").bse, expected)
    ranks = jackreg.rank_regression("y ~ z", data)
    close(ranks.fit(cov_kwds={"groups": "g"}).bse, ranks.fit(groups="g").bse)


def test_the_stock_cluster_type_takes_column_names():
    data = frame(60).assign(y=lambda d: d["y"].mask(d.index == 3))
    used, model = data.dropna(), jackreg.ols("y ~ x", data)
    codes = np.column_stack([used["f"].factorize()[0], used["g"]])
    for names, groups in (("f", codes[:, 0]), (["f", "g"], codes)):
        expected = smf.ols("y ~ x", used).fit(cov_type="cluster", cov_kwds={"groups": groups})
        for res in (
            model.fit(cov_type="cluster", groups=names),
            model.fit(cov_type="cluster", cov_kwds={"groups": names}),
            model.fit().get_robustcov_results("cluster", groups=names),
        ):
            close(res.cov_params(), expected.cov_params())
    assert model.fit(cov_type="cluster", groups="f").params_deleted.index.tolist() == list("abc")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": "g", "cov_kwds": {"groups": "f"}}, "Give it once"),
        ({"cov_type": "HC3", "groups": "g"}, "not an option of 'HC3'"),
        ({"group": "g"}, "takes groups, center, singular"),
        ({"cov_type": "cluster"}, "needs groups="),
    ],
)
def test_options_that_would_be_ignored_are_refused(arguments, message):
    with pytest.raises(jackreg.JackknifeError, match=message):
        jackreg.ols("y ~ x", frame()).fit(**arguments)
