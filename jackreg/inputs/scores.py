"""Score functions for rank estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from jackreg.core.arrays import Array
from jackreg.errors import JackknifeError, check_choice, check_fraction

_NAMED = ("wilcoxon", "normal", "winsorized-wilcoxon", "winsorized-normal")
_NOT_SMOOTH = (
    "Sign scores, and any scores that jump or are flat at the centre, give an estimate like the "
    "median, for which the delete-one jackknife is inconsistent. Use scores='wilcoxon', or "
    "jackknife_statistic with a large d."
)
#: The share that winsorized scores clip at each end, unless another is given.
_DEFAULT_WINSORIZE = 0.1
#: Scores that fall by less than this share of the largest are level but for rounding.
_ROUNDING = 1e-12
#: The grid of the smoothness check stops short of 0 and 1, where scores may be unbounded.
_GRID_START, _GRID_STOP = 0.005, 0.995
#: For one sample it starts next to 0, which is the centre of the scores.
_SIGNED_GRID_START = 1e-9
#: On so fine a grid, a smooth function rises by far less than _JUMP from one point to the next.
_GRID_POINTS = 20_000
#: A rise of this share of the range between neighbouring points is a jump.
_JUMP = 0.02
#: The scores must rise at each of this many points on either side of the centre.
_CENTRAL_POINTS = 50
#: One-sample scores may start this share of their range below zero, which allows for rounding.
_BELOW_ZERO = 1e-6


@dataclass(frozen=True)
class Scores:
    """The scores of a sample of any size: of absolute values if `signed`, and else centred."""

    name: str
    signed: bool
    winsorize: float = 0.0
    function: Callable[[Any], Any] | None = None

    def _at(self, u: Array) -> Array:
        if self.function is None:
            u = np.clip((u + 1) / 2 if self.signed else u, self.winsorize, 1 - self.winsorize)
            return np.asarray(special.ndtri(u) if "normal" in self.name else u - 0.5)
        try:
            values = np.asarray(self.function(u.copy()), dtype=float)
        except (TypeError, ValueError):  # The function takes one number at a time.
            values = np.array([self.function(each) for each in u.tolist()], dtype=float)
        values = np.full(u.shape, values) if values.ndim == 0 else values
        if values.shape != u.shape or not np.isfinite(values).all():
            raise JackknifeError("scores must return one finite number for each u in (0, 1).")
        if np.diff(values).min(initial=0) < -_ROUNDING * np.abs(values).max():
            raise JackknifeError("scores must not decrease on (0, 1). Give an increasing function.")
        return values

    def __call__(self, n: int) -> Array:
        values = self._at(np.arange(1, n + 1) / (n + 1))
        return values if self.signed else values - values.mean()

    def check_smooth(self) -> None:
        """Condition (i) of Schucany and Sheather, on a fine grid."""
        start = _SIGNED_GRID_START if self.signed else _GRID_START
        values = self._at(np.linspace(start, _GRID_STOP, _GRID_POINTS))
        if self.signed and values[0] < -_BELOW_ZERO * np.ptp(values):
            raise JackknifeError(
                "For one sample, scores takes the rank of |x - theta| and must rise from 0. "
                "For a two-sample score function f, give lambda u: f((u + 1) / 2) - f(0.5)."
            )
        whole = np.r_[-values[::-1], values] if self.signed else values
        rises, middle = np.diff(whole), len(whole) // 2
        central = rises[middle - _CENTRAL_POINTS : middle + _CENTRAL_POINTS]
        if rises.max() >= _JUMP * np.ptp(whole) or not central.all():
            raise JackknifeError(_NOT_SMOOTH)


def read_scores(scores: Any, winsorize: float | None, *, signed: bool) -> Scores:
    if isinstance(scores, str) and scores in ("sign", "median"):
        raise JackknifeError(_NOT_SMOOTH)
    if not callable(scores):
        check_choice("scores", scores, _NAMED)
    if isinstance(scores, str) and scores.startswith("winsorized"):
        share = (
            _DEFAULT_WINSORIZE if winsorize is None else check_fraction("winsorize", winsorize, 0.5)
        )
        return Scores(scores, signed, share)
    if winsorize is not None:
        raise JackknifeError("winsorize belongs to 'winsorized-wilcoxon' and 'winsorized-normal'.")
    if isinstance(scores, str):
        return Scores(scores, signed)
    custom = Scores("user's", signed, function=scores)
    custom.check_smooth()
    return custom
