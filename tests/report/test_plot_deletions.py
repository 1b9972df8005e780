"""What plot_deletions draws, against each result's own members and literal refits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from old_results import saved_fixture
from oracles import close, frame
from plotted_cases import ESTIMATES, FITS, case, grunfeld, simulated

import jackreg

pytest.importorskip("matplotlib").use("Agg")
pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def titles(figure):
    return [ax.get_title() for ax in figure.axes]


def words(ax):
    return " ".join(" ".join(text.get_text() for text in ax.texts).split())


def names(ax):
    return [text.get_text() for text in ax.texts[1:]]


def value_axis(ax):
    return 0 if ax.get_xlabel().startswith("estimate") else 1


def drawn(ax, label):
    (line,) = [line for line in ax.lines if line.get_label().startswith(label)]
    return line.get_xydata()[:, value_axis(ax)]


@pytest.mark.parametrize("name", [name for name in FITS | ESTIMATES if name != "many rows"])
def test_every_result_draws_its_deletions_estimate_and_interval(name):
    res = case(name)
    last = np.size(res.params) - 1
    (ax,) = res.plot_deletions(last, alpha=0.1).axes
    close(drawn(ax, "without one"), np.c_[np.asarray(res.params_deleted)][:, last])
    close(drawn(ax, "estimate"), np.full(2, np.ravel(res.params)[last]))
    (band,) = ax.patches
    corners = band.get_patch_transform().transform(band.get_path().vertices)[:, value_axis(ax)]
    close([corners.min(), corners.max()], np.reshape(np.asarray(res.conf_int(0.1)), (-1, 2))[last])
    assert "90%" in words(ax)


@pytest.mark.parametrize(
    ("name", "noun"),
    [
        ("arrays", "row"),
        ("function", "group"),
        ("delete-2", "subset"),
        ("statistic", "row"),
        ("statistic groups", "group"),
        ("statistic d", "subset"),
        ("shift", "row"),
        ("rank regression", "row"),
        ("jewls", "replication"),
        ("jewls single", "run"),
    ],
)
def test_units_are_called_what_they_are(name, noun):
    assert case(name).plot_deletions().axes[0].lines[0].get_label() == f"without one {noun}"


def test_groups_are_listed_beside_their_literal_refits():
    (ax,), data = case("firms").plot_deletions("capital").axes, grunfeld()
    firms = [label.get_text() for label in ax.get_yticklabels()]
    assert sorted(firms) == sorted(data["firm"].unique())
    refits = [
        jackreg.ols("invest ~ value + capital", data[data["firm"] != firm]).fit().params["capital"]
        for firm in firms
    ]
    close(drawn(ax, "without one"), refits)
    move = (min(refits) - case("firms").params["capital"]) / case("firms").bse["capital"]
    assert f"Largest move {move:.2f} standard errors" in words(ax)


def test_the_largest_moves_are_named_by_their_labels():
    res = jackreg.ols("y ~ x", frame().set_axis(pd.date_range("2020", periods=40))).fit()
    largest = (res.params_deleted["x"] - res.params["x"]).abs().nlargest(4).index
    assert names(res.plot_deletions(named=4).axes[0]) == [str(day.date()) for day in largest]
    assert names(res.plot_deletions(named=0).axes[0]) == []
    assert len(names(res.plot_deletions(named=99).axes[0])) == 40


def test_subsets_are_named_by_their_rows():
    res = case("delete-2")
    first, second = res.subsets[(res.params_deleted["x"] - res.params["x"]).abs().argmax()]
    assert names(res.plot_deletions().axes[0])[0] == f"{{{first}, {second}}}"


def test_no_unit_is_singled_out_of_a_tie():
    (ax,) = jackreg.jackknife_statistic(np.arange(40) % 2.0, np.mean).plot_deletions().axes
    assert names(ax) == []
    assert "(40 tie)" in words(ax)


def test_jewls_moves_count_from_the_ewls_estimate():
    res = case("jewls")
    moves = (res.params_deleted["x"] - res.params_ewls["x"]) / res.bse["x"]
    assert f"move {max(moves, key=abs):+.2g} standard" in words(res.plot_deletions().axes[0])


def test_a_function_of_jewls_is_drawn_as_its_coefficient_is():
    res = case("jewls")
    function = pickle.loads(pickle.dumps(res.nonlinear(lambda b: b["x"])))
    own, derived = res.plot_deletions("x").axes[0], function.plot_deletions().axes[0]
    assert words(derived).replace("jk-balanced ", "") == words(own)
    assert derived.lines[0].get_label() == "without one replication"


def test_many_rows_are_shown_on_their_own_scale():
    res = case("many rows")
    (ax,) = res.plot_deletions().axes
    assert np.ptp(ax.get_ylim()) < 1.5 * np.ptp(res.params_deleted["x"])
    assert "wider than the frame" in words(ax)
    assert len(drawn(ax, "without one")) < 60_000


def test_dummies_and_the_constant_are_left_out_by_default():
    assert titles(case("dummies").plot_deletions()) == ["x", "z"]
    data = simulated(200, 10)
    exog = pd.get_dummies(data[["won", "g", "z"]], columns=["g"], dtype=float)
    assert titles(jackreg.OLS(data["y"], exog).fit().plot_deletions()) == ["won", "z"]
    assert len(jackreg.ols("y ~ C(g)", data).fit().plot_deletions().axes) == 6
    assert titles(jackreg.ols("y ~ 1", data).fit().plot_deletions()) == ["Intercept"]


def lone_row(data, **options):
    lone = data.assign(lone=data["x"] * 0 + (data["x"] == data["x"].max()))
    return jackreg.ols("y ~ x + lone", lone).fit(cov_kwds=options)


def test_deletions_without_an_estimate_are_said_so():
    data = frame()
    with pytest.warns(jackreg.JackknifeWarning):
        (ax,) = lone_row(data).plot_deletions("lone").axes
    assert f"No estimate without row {data['x'].idxmax()}" in words(ax)
    assert "has no interval" in words(ax)
    (cross,) = [line for line in ax.lines if line.get_label() == "no estimate"]
    assert list(cross.get_xdata()) == [data["x"].argmax()]
    res = lone_row(data, singular="drop")
    (ax,) = res.plot_deletions("x").axes
    assert "No estimate for 1 of 40 deletions" in words(ax)
    assert names(ax)[0] == str((res.params_deleted["x"] - res.params["x"]).abs().idxmax())


def test_dask_reduces_rows_on_the_workers_and_agrees_with_pandas():
    dd = pytest.importorskip("dask.dataframe")
    data = simulated(30_000, 9).set_axis(np.arange(30_000) + 7)
    data.loc[:6006, "y"] = np.nan
    for options in ({"groups": "g"}, {}):
        ours, theirs = (
            jackreg.ols("y ~ x", own).fit(cov_kwds=options).plot_deletions().axes[0]
            for own in (dd.from_pandas(data, npartitions=5), data)
        )
        assert words(ours) == words(theirs)
        close(ours.lines[1].get_xydata(), theirs.lines[1].get_xydata())
    assert len(drawn(ours, "without one")) < 20_000


def test_dask_counts_the_rows_without_an_estimate():
    dd, data = pytest.importorskip("dask.dataframe"), simulated(500)
    with pytest.warns(jackreg.JackknifeWarning):
        (ax,) = lone_row(dd.from_pandas(data, npartitions=3)).plot_deletions("lone").axes
    assert f"No estimate without row {data['x'].idxmax()}" in words(ax)


def test_results_and_figures_survive_pickling():
    for name in ("firms", "function", "delete-2", "jewls"):
        figure = pickle.loads(pickle.dumps(case(name))).plot_deletions()
        copy = pickle.loads(pickle.dumps(figure))
        copy.canvas.draw()
        assert words(copy.axes[0]) == words(case(name).plot_deletions().axes[0])


def test_the_users_axes_are_filled_with_slopes_first():
    figure, axes = pyplot.subplots(1, 2)
    assert case("firms").plot_deletions(ax=axes) is figure
    assert titles(figure) == ["value", "capital"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coefs": "w"}, "coefs holds 'w'"),
        ({"coefs": []}, "no coefficient to plot"),
        ({"alpha": 5}, "alpha"),
        ({"named": -1}, "named"),
        ({"ax": "x"}, "must be a matplotlib Axes"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jackreg.JackknifeError, match=message):
        case("enlarger").plot_deletions(**options)


def test_a_term_gives_a_panel_for_each_of_its_coefficients():
    res = jackreg.ols("y ~ C(g) + x", simulated(100, 3)).fit()
    assert titles(res.plot_deletions("C(g)")) == ["C(g)[T.1]", "C(g)[T.2]"]


def test_rank_regression_knows_its_groups():
    res = jackreg.rank_regression("y ~ x", frame()).fit(groups="g")
    assert res.plot_deletions().axes[0].get_xlabel() == "estimate without the group"


def test_results_saved_in_format_1_are_plotted_or_say_what_they_lack():
    saved, _ = saved_fixture(1)
    pytest.importorskip("dask.dataframe")
    plotted = 0
    for res in map(pickle.loads, saved.values()):
        if not hasattr(type(res), "plot_deletions"):
            continue
        try:
            deleted = np.c_[np.asarray(res.params_deleted)]
        except jackreg.JackknifeError:
            with pytest.raises(jackreg.JackknifeError, match="data"):
                res.plot_deletions()
            continue
        (ax,) = res.plot_deletions(deleted.shape[1] - 1).axes
        close(drawn(ax, "without one"), deleted[np.isfinite(deleted[:, -1]), -1])
        pyplot.close("all")
        plotted += 1
    assert plotted > 5
