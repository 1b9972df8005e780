"""No text overprints or leaves the frame, by the renderer's own bounding boxes."""

import io
from itertools import combinations

import pytest
from plotted_cases import ESTIMATES, FITS, case

pytest.importorskip("matplotlib").use("Agg")
pyplot = pytest.importorskip("matplotlib.pyplot")

LINEAR = ["firms", "enlarger", "dummies", "many rows", "long names", "many long names"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def written(ax):
    texts = [ax.title, *ax.texts]
    for axis in (ax.xaxis, ax.yaxis):
        low, high = sorted(axis.get_view_interval())
        ticks = axis.get_major_ticks(len(axis.get_majorticklocs()))
        texts += [axis.label, axis.offsetText]
        texts += [tick.label1 for tick in ticks if low <= tick.get_loc() <= high]
    return [text for text in texts if text.get_visible() and text.get_text()]


def within(box, frame):
    return frame.padded(0.5).contains(*box.min) and frame.padded(0.5).contains(*box.max)


def check(figure):
    figure.canvas.draw()
    boxes = {text: text.get_window_extent() for ax in figure.axes for text in written(ax)}
    assert not [text for text, box in boxes.items() if not within(box, figure.bbox)]
    assert not [(a, b) for a, b in combinations(boxes, 2) if boxes[a].overlaps(boxes[b])]
    for ax in figure.axes:
        assert all(text.get_visible() for text in ax.texts)
        placed = [text for text in ax.texts if text.xycoords == "data"]
        assert all(within(boxes[text], ax.bbox) for text in placed)


@pytest.mark.parametrize("name", FITS | ESTIMATES)
def test_deletions(name):
    check(case(name).plot_deletions())


@pytest.mark.parametrize("name", [*LINEAR, "logit"])
def test_pseudovalues(name):
    check(case(name).plot_pseudovalues())


@pytest.mark.parametrize("name", LINEAR)
def test_influence(name):
    check(case(name).plot_influence(named=8))


@pytest.mark.parametrize("name", ["firms", "enlarger", "long names"])
def test_bootstrap(name):
    check(case(name).bootstrap(300, rng=0).plot())


@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
@pytest.mark.parametrize("member", ["plot_deletions", "plot_pseudovalues"])
def test_on_the_users_axes(member, layout):
    figure, axes = pyplot.subplots(1, 2, figsize=(11, 4.5), layout=layout)
    getattr(case("firms"), member)(ax=axes)
    check(figure)


def test_labels_follow_a_change_of_size_and_resolution():
    figure = case("firms").plot_influence()
    check(figure)
    figure.set(size_inches=(4.5, 3.5), dpi=200)
    check(figure)


def test_a_label_with_no_room_is_hidden_and_not_overprinted():
    figure = case("many long names").plot_influence(named=60)
    figure.canvas.draw()
    boxes = [text.get_window_extent() for text in figure.axes[0].texts if text.get_visible()]
    assert 10 < len(boxes) < 60
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


@pytest.mark.parametrize("name", ["long names", "many long names"])
def test_dollar_signs_are_written_as_they_are(name):
    out = io.StringIO()
    with pyplot.rc_context({"svg.fonttype": "none"}):
        case(name).plot_deletions().savefig(out, format="svg")
    assert ">The $_{Consoli" in out.getvalue()
    assert r">a $\frac$ regressor" in out.getvalue()
