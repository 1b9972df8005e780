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
        if np.diff(values).min(initial=0) < -1e-12 * np.abs(values).max():
            raise JackknifeError("scores must not decrease on (0, 1). Give an increasing function.")
        return values

    def __call__(self, n: int) -> Array:
        values = self._at(np.arange(1, n + 1) / (n + 1))
        return values if self.signed else values - values.mean()

    def check_smooth(self) -> None:
        """Condition (i) of Schucany and Sheather, on a fine grid."""
        values = self._at(np.linspace(1e-9 if self.signed else 0.005, 0.995, 20_000))
        if self.signed and values[0] < -1e-6 * np.ptp(values):
            raise JackknifeError(
                "For one sample, scores takes the rank of |x - theta| and must rise from 0. "
                "For a two-sample score function f, give lambda u: f((u + 1) / 2) - f(0.5)."
            )
        whole = np.r_[-values[::-1], values] if self.signed else values
        rises, middle = np.diff(whole), len(whole) // 2
        if rises.max() >= 0.02 * np.ptp(whole) or not rises[middle - 50 : middle + 50].all():
            raise JackknifeError(_NOT_SMOOTH)


def read_scores(scores: Any, winsorize: float | None, *, signed: bool) -> Scores:
    if isinstance(scores, str) and scores in ("sign", "median"):
        raise JackknifeError(_NOT_SMOOTH)
    if not callable(scores):
        check_choice("scores", scores, _NAMED)
    if isinstance(scores, str) and scores.startswith("winsorized"):
        share = 0.1 if winsorize is None else check_fraction("winsorize", winsorize, 0.5)
        return Scores(scores, signed, share)
    if winsorize is not None:
        raise JackknifeError("winsorize belongs to 'winsorized-wilcoxon' and 'winsorized-normal'.")
    if isinstance(scores, str):
        return Scores(scores, signed)
    own = Scores("user's", signed, function=scores)
    own.check_smooth()
    return own
