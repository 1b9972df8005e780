"""Noticing that a model's arrays, which it shares with the user, were changed after the fit."""

import zlib
from typing import Any

import numpy as np

from jackreg.core.arrays import Array, squares
from jackreg.core.linear.least_squares import Solution
from jackreg.core.rows import Block, Rows
from jackreg.errors import JackknifeError, listing

_ARRAYS = ("endog", "exog", "sigma", "var_weights", "freq_weights", "offset", "exposure")
#: An array of up to this many numbers is read whole, and of a larger one this many rows.
_WHOLE, _SAMPLED_ROWS = 2**15, 256
#: Sums of products agree to this share of their terms, in whatever order they are added.
_ROUNDING = 1e-11

Fingerprint = dict[str, int]


def _checksum(values: np.ndarray) -> int:
    if values.dtype.hasobject:
        return 0
    if values.size <= _WHOLE:
        return zlib.crc32(values.tobytes())
    checksum = zlib.crc32(values[:: max(len(values) // _SAMPLED_ROWS, 1)].tobytes())
    if values.ndim == 1:
        checksum += int(values.view(f"u{values.itemsize}").sum())
    return checksum


def fingerprint(model: Any) -> Fingerprint:
    """A checksum of each array. It takes no pass over a large design."""
    state, checksums = vars(model), {}
    for name in _ARRAYS:
        if name in state and isinstance(values := state[name], np.ndarray):
            checksums[name] = _checksum(values)
    return checksums


def whole_fingerprint(model: Any) -> Fingerprint:
    """A checksum of every entry of each array that the model was given."""
    arrays = {name: vars(model).get(name) for name in ("endog", "exog", *model._init_keys)}
    return {
        name: zlib.crc32(values.tobytes())
        for name, values in arrays.items()
        if isinstance(values, np.ndarray) and not values.dtype.hasobject
    }


def is_sampled(model: Any) -> bool:
    """Whether the user may hold arrays of which the fingerprint has not seen every entry."""
    return bool(model.exog.size > _WHOLE) and not hasattr(model, "formula")


def _products(block: Block) -> tuple[Array, Array, float]:
    return squares(block.x.T), block.y @ block.x, float(block.y @ block.y)


def still_fits(rows: Rows, solution: Solution) -> bool:
    """Whether the rows have the column lengths and the X'y that they had when they were solved."""
    with np.errstate(all="ignore"):
        column_squares, moment, total = rows.reduce(_products)
    lengths, fitted = solution.lengths, solution.factor @ solution.params
    size = lengths @ np.abs(solution.params) + total**0.5
    same_lengths = np.abs(column_squares - lengths**2) <= _ROUNDING * lengths**2
    same_moment = np.abs(moment - fitted @ solution.factor) <= _ROUNDING * lengths * size
    return bool(same_lengths.all() and same_moment.all())


def data_changed(what: str) -> JackknifeError:
    return JackknifeError(
        f"The data ({what}) have changed since the model was fitted, and this would mix them with "
        "the old estimate. Fit again, or fit a copy of any array that you reuse."
    )


def check_same(then: Fingerprint, now: Fingerprint) -> None:
    if changed := [name for name, digest in then.items() if now.get(name) != digest]:
        raise data_changed(listing(sorted(changed)))
