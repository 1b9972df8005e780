"""The coverage of a slope's intervals over random grouped designs, which nobody chose."""

import numpy as np
from harness import print_headings, print_row
from scipy import stats

import jackreg

DESIGNS, SAMPLES = 160, 2000
ERRORS = ("independent", "shared", "shared, skewed", "shared, heavy", "unequal", "shared, unequal")
BINS = (0, 90, 93, 94, 97, 98, 101)


def _design(rng):
    """10 to 50 groups of lognormal size, with a treatment of whole groups or a skewed regressor."""
    count, spread = rng.integers(10, 51), rng.uniform(0, 1.2)
    sizes = np.maximum(np.round(rng.uniform(5, 40) * rng.lognormal(0, spread, count)), 2).astype(
        int
    )
    groups = np.repeat(np.arange(count), sizes)
    if is_treatment := rng.random() < 0.5:
        x = 1.0 * (groups < rng.integers(3, count // 2 + 1))
    else:
        between = rng.uniform(0.5, 1)
        x = between**0.5 * rng.normal(size=count)[groups]
        x = np.exp(x + (1 - between) ** 0.5 * rng.normal(size=len(groups)))
    return groups, stats.zscore(x), spread, is_treatment


def _errors(rng, kind, groups, x):
    def draw(size):
        if "skewed" in kind:
            return rng.exponential(size=(size, SAMPLES)) - 1
        return (
            rng.standard_t(3, (size, SAMPLES))
            if "heavy" in kind
            else rng.normal(size=(size, SAMPLES))
        )

    errors = draw(len(groups))
    if "shared" in kind:
        errors += draw(groups.max() + 1)[groups]
    return errors * (0.2 + np.abs(x))[:, None] if "unequal" in kind else errors


def _coverages(rng, groups, x):
    """Every deletion is a fixed combination of the errors, so all samples are solved at once."""
    design, count = np.column_stack([np.ones(len(x)), x]), groups.max() + 1
    slope = np.linalg.pinv(design)[1]
    moves = (
        np.array([np.linalg.pinv(design * (groups != g)[:, None])[1] for g in range(count)]) - slope
    )
    for kind in ERRORS:
        errors = _errors(rng, kind, groups, x)
        shifts, first = moves @ errors, jackreg.OLS(errors[:, 0], design)
        adjusted, balanced = (
            first.fit(name, groups=groups) for name in ("jk-adjusted", "jk-balanced")
        )
        # The spread of each sample scales jackreg's own interval for the first.
        spreads = np.linalg.norm(shifts, axis=0), shifts.std(axis=0)
        yield [
            100 * np.mean(np.abs(slope @ errors) <= np.ptp(fit.conf_int()[1]) / 2 * own / own[0])
            for fit, own in zip((adjusted, balanced), spreads, strict=True)
        ]


def report():
    rng, cells, facts = np.random.default_rng(0), [], []
    for _ in range(DESIGNS):
        groups, x, *described = _design(rng)
        cells.append(list(_coverages(rng, groups, x)))
        facts.append(described)
    cells, (spread, is_treatment) = np.array(cells), np.transpose(facts)
    print(
        f"\n## Random designs\n\n{_design.__doc__}\n{DESIGNS} designs, six kinds of error, "
        f"{SAMPLES:,} samples a cell.\n"
    )
    ranges = ["under 90", "90 to 93", "93 to 94", "94 to 97", "97 to 98", "98 or more"]
    print_headings(["interval", "cells", *ranges, "lowest"])
    rows = [("jk-balanced", "all", cells[..., 1]), ("jk-adjusted", "all", cells[..., 0])]
    rows += [("", f"{kind} errors", cells[:, j, 0]) for j, kind in enumerate(ERRORS)]
    subsets = {
        "a treatment": is_treatment == 1,
        "a skewed regressor": is_treatment == 0,
        "log sizes with s.d. under 0.6": spread < 0.6,
        "log sizes with s.d. over 0.6": spread >= 0.6,
    }
    rows += [("", name, cells[marked, :, 0]) for name, marked in subsets.items()]
    for interval, name, values in rows:
        shares = np.histogram(values, BINS)[0] / values.size
        print_row([interval, name, *(f"{share:.1%}" for share in shares), f"{values.min():.1f}"])
