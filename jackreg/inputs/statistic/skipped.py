"""Finding the rows with missing values that a statistic skips, and that are thus no units.

Only the statistic knows which columns it reads and what it does with a gap, so it is asked.
"""

from collections.abc import Iterator

import numpy as np

from jackreg.core.arrays import Array, Ints, Mask
from jackreg.errors import JackknifeError
from jackreg.inputs.statistic.calls import Statistic
from jackreg.inputs.statistic.containers import Container
from jackreg.inputs.statistic.dataset import Dataset

#: The most patterns of missing columns that are tried, the commonest first.
_PATTERNS = 50
#: Subsamples of the other rows: how many, and the fewest rows that most statistics can take.
_TRIALS, _FEWEST = 12, 5
#: A change is rounding error below this many units in the last place, plus this share of the
#: statistic's range over the subsamples. The second part serves values near zero.
_LAST_PLACES, _SHARE_OF_RANGE = 16, 1e-10


def _suspects(missing: Mask) -> Iterator[Mask]:
    """Rows that might be skipped together: with any gap, a gap in one column, or one pattern."""
    incomplete = missing.any(axis=1)
    yield np.asarray(incomplete)
    columns = missing[:, missing.any(axis=0)]
    if columns.shape[1] == 1:
        return
    yield from columns.T[np.argsort(-columns.sum(axis=0), kind="stable")[:_PATTERNS]]
    patterns, counts = np.unique(columns[incomplete], axis=0, return_counts=True)
    for pattern in patterns[np.argsort(-counts, kind="stable")[:_PATTERNS]]:
        yield (columns == pattern).all(axis=1)


def _trials(others: Ints) -> Iterator[Ints]:
    """All the other rows, and then ever fewer. Among few, a row that counts moves even a median."""
    yield others
    rng = np.random.default_rng(0)
    fewest = max(min(_FEWEST, len(others) - 2), 2)
    for size in np.geomspace(max(len(others) // 2, fewest), fewest, _TRIALS).round():
        yield np.sort(rng.choice(others, int(size), replace=False))


def _ignores(dataset: Dataset, statistic: Statistic, suspects: Ints, others: Ints) -> Mask:
    """For each of the statistic's values, whether adding the suspects never changes it."""
    pairs: list[list[Array]] = []
    for rows in _trials(others):
        try:
            samples = (rows, np.union1d(rows, suspects))
            pairs.append([statistic.unchecked(dataset.take(sample)) for sample in samples])
        except JackknifeError:
            if not pairs:
                return np.zeros(statistic.size, dtype=bool)
    without, including = np.transpose(pairs, (1, 0, 2))
    defined = np.isfinite(without)
    without = np.where(defined, without, 0)
    rounding = _LAST_PLACES * statistic.epsilon * np.abs(without)
    spread = np.where(defined, np.abs(without - without[0]), 0).max(axis=0)
    same = np.abs(including - without) <= rounding + _SHARE_OF_RANGE * spread
    # A subsample may be too small for the statistic, but then the suspects must not mend it.
    return np.asarray(defined[0] & np.where(defined, same, ~np.isfinite(including)).all(axis=0))


def skipped_rows(dataset: Dataset, statistic: Statistic) -> Mask:
    """Rows x the statistic's values: whether the row has a gap and takes no part in the value."""
    missing = dataset.missing_cells()
    skipped = np.zeros((len(dataset), statistic.size), dtype=bool)
    if not missing.any():
        return skipped
    for suspected in _suspects(missing):
        in_use = ~skipped.all(axis=1)
        suspects, others = np.flatnonzero(in_use & suspected), np.flatnonzero(in_use & ~suspected)
        if len(suspects) and len(others) >= 2:
            with np.errstate(all="ignore"):
                skipped[suspects] |= _ignores(dataset, statistic, suspects, others)
    return skipped


def _tried(statistic: Statistic, parts: tuple[Container, ...]) -> Array:
    """The statistic's values, and NaN if it fails."""
    try:
        with np.errstate(all="ignore"):
            return statistic.unchecked(parts)
    except JackknifeError:
        return np.full(statistic.size, np.nan)


def half_used_rows(dataset: Dataset, statistic: Statistic, value: Array) -> Mask:
    """Rows whose gap the statistic skips while it uses their other values.

    The difference of two columns' means does that. Filling such gaps changes the statistic, and
    those rows alone leave it undefined, though as many of the other rows do not.
    """
    missing, found = dataset.missing_cells(), np.zeros(len(dataset), dtype=bool)
    counts = missing.sum(axis=0)
    columns = np.flatnonzero((counts > 0) & (counts < len(dataset)))
    for column in columns[np.argsort(-counts[columns], kind="stable")[:_PATTERNS]].tolist():
        gaps, present = np.flatnonzero(missing[:, column]), np.flatnonzero(~missing[:, column])
        sources = np.arange(len(dataset))
        sources[gaps] = present[0]
        filled = _tried(statistic, dataset.with_column_from(column, sources))
        reads = np.abs(filled - value) > _LAST_PLACES * statistic.epsilon * np.abs(value)
        if reads.any():
            alone = _tried(statistic, dataset.take(gaps))
            others = _tried(statistic, dataset.take(present[: len(gaps)]))
            found[gaps] |= (reads & ~np.isfinite(alone) & np.isfinite(others)).any()
    return found
