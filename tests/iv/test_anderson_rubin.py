"""The Anderson-Rubin set, against the regression of y - b d at each of its limits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import close

import jackreg

pytestmark = pytest.mark.filterwarnings("ignore:The instruments are weak")


def sample(strength, seed=0, direct=0.0):
    rng, n = np.random.default_rng(seed), 240
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["z1", "z2", "v", "u"])
    data = data.assign(
        g=rng.integers(20, size=n), t=rng.integers(12, size=n), w=rng.integers(4, size=n)
    )
    data["d"] = strength * (data["z1"] + data["z2"]) + data["u"] + rng.normal(size=n) / 2
    data["y"] = 2 * data["d"] + data["v"] + data["u"] + direct * (data["z1"] - data["z2"])
    data["y"] += rng.normal(size=20)[data["g"]] / 2
    return data.assign(z1=data["z1"].mask(data.index == 3))


def fitted(data, instruments="z1", model=None, **options):
    built = jackreg.iv("y ~ d + v", data, endogenous="d", instruments=instruments, **(model or {}))
    return built.fit(**options)


def literal_pvalue(data, value, instruments, model, options):
    reduced = jackreg.wls(
        f"left ~ v + {instruments}", data.assign(left=data["y"] - value * data["d"]), **model
    )
    return float(reduced.fit(**options).f_test(instruments.replace(" +", ",")).pvalue)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": "jk-weighted"},
        {"cov_type": "jk-adjusted"},
        {"cov_type": "jk-adjusted", "groups": "g"},
        {"groups": ["g", "t"]},
        {"cov_type": "jk-adjusted", "groups": ["g", "t"]},
    ],
    ids=str,
)
@pytest.mark.parametrize("model", [{}, {"weights": "w", "absorb": "t"}], ids=str)
@pytest.mark.parametrize(("instruments", "strength"), [("z1", 1.0), ("z1 + z2", 0.2), ("z1", 0.08)])
def test_it_holds_just_the_values_that_are_not_rejected(instruments, strength, model, options):
    data = sample(strength)
    found = fitted(data, instruments, model, **options).anderson_rubin(0.1)
    close(found.pvalue, literal_pvalue(data, 0, instruments, model, options), 1e-6)
    for limit in np.ravel(found.intervals)[np.isfinite(found.intervals).ravel()]:
        close(literal_pvalue(data, limit, instruments, model, options), 0.1, 1e-6)
    for value in (-1e4, 0.5, 1.9, 2.6, 5):
        is_inside = any(low <= value <= high for low, high in found.intervals)
        assert is_inside == (literal_pvalue(data, value, instruments, model, options) > 0.1)


def test_every_shape_is_said_plainly():
    sets = {
        len(each.intervals): each
        for each in (fitted(sample(0.03, seed)).anderson_rubin() for seed in range(12))
    }
    assert sets[2].intervals[0][0] == -np.inf
    assert "unbounded" in repr(sets[2])
    assert fitted(sample(0.0, 1)).anderson_rubin(1e-4).intervals == [(-np.inf, np.inf)]
    empty = fitted(sample(1, direct=1), "z1 + z2").anderson_rubin()
    assert empty.intervals == []
    assert "is empty" in str(empty.summary())
    assert pickle.loads(pickle.dumps(sets[2])).intervals == sets[2].intervals


def test_a_set_that_is_almost_empty_is_found():
    result = fitted(sample(1, direct=0.1), "z1 + z2")
    grid = np.linspace(1.8, 2.2, 81)
    best = max(literal_pvalue(sample(1, direct=0.1), b, "z1 + z2", {}, {}) for b in grid)
    ((low, high),) = result.anderson_rubin(best * (1 - 1e-9)).intervals
    assert high - low < 0.01


@pytest.mark.parametrize("unit", [1e-8, 1e9])
def test_it_follows_the_units(unit):
    data = sample(0.3)
    scaled = fitted(data.assign(y=unit * data["y"], d=data["d"] + 1e4)).anderson_rubin()
    close(scaled.intervals, unit * np.array(fitted(data).anderson_rubin().intervals), 1e-6)


def test_the_warning_points_to_it_and_the_summary_shows_it():
    with pytest.warns(jackreg.JackknifeWarning, match=r"anderson_rubin\(\)"):
        weak = fitted(sample(0.08))
    assert "95% Anderson-Rubin set for d" in " ".join(str(weak.summary()).split())
    assert "Anderson-Rubin" not in str(fitted(sample(1)).summary())
    close(pickle.loads(pickle.dumps(weak)).anderson_rubin().pvalue, weak.anderson_rubin().pvalue)


def test_what_it_refuses():
    data = sample(1)
    with pytest.raises(jackreg.JackknifeError, match="2 endogenous"):
        jackreg.iv(
            "y ~ d + v", data, endogenous="d + v", instruments="z1 + z2"
        ).fit().anderson_rubin()
    with pytest.raises(jackreg.JackknifeError, match="too many for the units"):
        fitted(data, "z1 + z2 + w", groups=2).anderson_rubin()


def test_dropping_the_deletion_that_loses_an_instrument_gives_no_false_set():
    data = sample(1.0).assign(one=lambda d: 1.0 * (d["g"] == 0))
    with pytest.raises(jackreg.JackknifeError, match="one rests on a single unit"):
        fitted(data, "z1 + one", groups="g", singular="drop").anderson_rubin()
    dropped, kept = (
        fitted(data, "z1 + one", cov_type="jk-adjusted", groups="g", singular=rule).anderson_rubin()
        for rule in ("drop", "keep")
    )
    close(dropped.intervals, kept.intervals)
