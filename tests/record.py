"""Record what every kind of result gives, to check that a change of structure changes nothing.

    PYTHONPATH=tests/support python tests/record.py write before.pickle
    PYTHONPATH=tests/support python tests/record.py check before.pickle

`check` makes each result again, and also opens its recorded pickle. It prints each number, summary,
warning or error that differs.
"""

import inspect
import pickle
import re
import sys
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from every_fit import EVERY_FIT, FRAME, fresh
from general_cases import quiet
from panels import SMALL_PANEL
from saved_kinds import kinds

import jackreg

#: These change the result, draw at random or draw a picture, or need arguments.
UNREAD = re.compile("_|plot|save|load|remove_data|initialize|set_null|model$|bootstrap|get_infl")
CALLS = [
    "r.summary(slim=True)",
    "r.pseudovalues('weighted')",
    "r.t_test(np.ones(np.size(r.params))).pvalue",
    "r.nonlinear(lambda b: np.exp(np.ravel(b)[-1] / 9))",
    "r.nonlinear(lambda b: np.ravel(b)[-1] ** 2, 'jk-delete-d')",
    "r.cov_jackknife(groups=4)",
    "r.get_robustcov_results('jk-adjusted', use_t=False)",
    "r.get_robustcov_results('HC1')",
    "r.delete_d(2, n_resamples=20, rng=0)",
    "r.bootstrap(30, rng=0)",
]


def troubled():
    """Fits that draw notes and warnings."""
    d = SMALL_PANEL.head(80).assign(one=lambda d: 1 * (d["id"] == 0), twice=lambda d: 2 * d["x"])
    d = d.assign(hit=1 * ((d["y"] > 0) & ((d["t"] > 0) | (d["id"] == 1))), first=1 * (d["t"] == 0))
    logit = smf.logit("hit ~ x + first", d).fit(disp=0)
    counts = quiet(lambda d: smf.negativebinomial("I(c**2) ~ x + one", d).fit(disp=0), d)
    short = quiet(lambda d: smf.negativebinomial("I(c**2) ~ x", d).fit(maxiter=6, disp=0), d)
    curve = jackreg.NLS(lambda x, a, b: a * np.exp(b * x), d["x"], d["c"], [2, 0], bounds=(0, 2.7))
    weak = {"endogenous": "x", "instruments": "w"}
    fits = {"stopped short": lambda: jackreg.jackknife(short, groups="id")}
    for singular in ("keep", "drop", "raise"):
        for cov_type in ("jk-balanced", "jk-adjusted"):
            own = {"cov_type": cov_type, "singular": singular}
            builders = {
                "lost": jackreg.ols("y ~ x + one + twice", d).fit,
                "own effects": jackreg.ols("y ~ x + C(id)", d).fit,
                "absorbed": jackreg.ols("y ~ x + one * first", d, absorb=["id", "t"]).fit,
                "weak": jackreg.iv("y ~ x + one", d, **weak).fit,
                "separating": lambda **own: jackreg.jackknife(logit, **own),
                "counts": lambda **own: jackreg.jackknife(counts, **own),
            }
            for name, fit in builders.items():
                fits[f"{name} {own}"] = lambda fit=fit, own=own: fit(**own, groups="id")
            fits[f"two-way {own}"] = lambda own=own: jackreg.jackknife(
                logit, **own, groups=["id", "t"]
            )
            fits[f"bounded {own}"] = lambda own=own: curve.fit(**own)
    return fits | {
        "exact": jackreg.ols("twice ~ x", d).fit,
        "HAC": lambda: jackreg.jackknife(
            smf.ols("y ~ x", d).fit(cov_type="HAC", cov_kwds={"maxlags": 1})
        ),
        "cluster": lambda: jackreg.ols("y ~ x + one", d).fit(cov_type="cluster", groups="id"),
        "copies": lambda: jackreg.jackknife(
            sm.GLM(d["c"], d[["x", "w"]], sm.families.Poisson(), freq_weights=1 + d["t"] % 2).fit()
        ),
        "median": lambda: jackreg.jackknife_statistic(d["y"], np.median),
        "halves": lambda: jackreg.jackknife_statistic(
            d["y"], np.median, d=40, n_resamples=30, rng=0
        ),
        "single runs": lambda: jackreg.jewls("y ~ t", d).fit("single"),
    }


def builders():
    with warnings.catch_warnings(action="ignore"):
        saved = {name: lambda made=made: made for name, (made, _) in kinds().items()}
    units = FRAME["unit"].to_numpy()
    stock = {
        f"statsmodels' {name}": lambda name=name: jackreg.jackknife(fresh(name), groups=units)
        for name in EVERY_FIT
    }
    return saved | stock | troubled()


def plain(value):
    """Numbers as arrays, and all else as text without the time or an address."""
    if hasattr(value, "compute"):
        value = value.compute()
    if hasattr(value, "summary_frame") and not hasattr(value, "params"):
        value = value.summary_frame()
    if hasattr(value, "bse") and hasattr(value, "summary"):
        return plain(value.summary())
    if isinstance(value, pd.Series | pd.DataFrame | np.ndarray | float):
        try:
            return np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            pass
    return re.sub(
        r"0x\w+|(\d{4}-\d\d-\d\d |\w{3}, \d\d \w{3} \d{4})|\d\d:\d\d(:\d\d)?", "", str(value)
    )


def outcome(compute):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", jackreg.JackknifeWarning)
        try:
            value = compute()
        except Exception as error:
            value = error
    return value, [str(each.message) for each in caught]


def readings(result):
    def member(name):
        value = getattr(result, name)
        return plain(value() if inspect.isroutine(value) else value)

    found = {n: outcome(lambda n=n: member(n)) for n in dir(result) if not UNREAD.match(n)}
    for call in CALLS:
        found[call] = outcome(lambda call=call: plain(eval(call, {"np": np, "r": result})))
    return {
        name: (plain(value) if isinstance(value, Exception) else value, said)
        for name, (value, said) in found.items()
        if not isinstance(value, TypeError)
    }


def record(build):
    result, said = outcome(build)
    if isinstance(result, Exception):
        return {"made": {"error": (str(result), said)}}
    saved = pickle.dumps(result)
    made = readings(result) | {"warnings": ("", said)}
    return {"made": made, "pickle": saved, "loaded": readings(pickle.loads(saved))}


def is_same(now, then):
    if isinstance(now, str) or isinstance(then, str):
        return isinstance(now, type(then)) and now == then
    size = np.abs(then[np.isfinite(then)]).max(initial=0)
    return now.shape == then.shape and np.allclose(now, then, 1e-9, 1e-9 * size, equal_nan=True)


def differences(now, then):
    for name in sorted(now.keys() | then.keys()):
        (value, said), (old_value, old_said) = (
            each.get(name, ("absent", [])) for each in (now, then)
        )
        if not is_same(value, old_value) or said != old_said:
            yield name, f"{old_value} {old_said}", f"{value} {said}"


def check(recorded):
    count = 0
    for kind, build in builders().items():
        then = recorded[kind]
        pairs = {"made": (record(build)["made"], then["made"])}
        if "pickle" in then:
            pairs["loaded"] = readings(pickle.loads(then["pickle"])), then["loaded"]
        for stage, pair in pairs.items():
            for name, old, new in differences(*pair):
                unlike = (i for i, (a, b) in enumerate(zip(old, new, strict=False)) if a != b)
                start = max(next(unlike, min(len(old), len(new))) - 30, 0)
                old, new = (repr(each[start : start + 120]) for each in (old, new))
                print(f"{kind}, {stage}, {name}:\n  was {old}\n  now {new}")
                count += 1
    print(f"{count} differences in {len(recorded)} kinds of result")
    return count


if __name__ == "__main__":
    action, path = sys.argv[1:]
    if action == "write":
        with open(path, "wb") as file:
            pickle.dump({kind: record(build) for kind, build in builders().items()}, file)
    else:
        with open(path, "rb") as file:
            sys.exit(check(pickle.load(file)) > 0)
