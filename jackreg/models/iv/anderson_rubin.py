"""The Anderson-Rubin confidence set, which holds its level however weak the instruments are."""

from dataclasses import replace
from textwrap import fill
from typing import Any

import numpy as np
from scipy import stats

from jackreg.core.arrays import squares
from jackreg.core.iv.anderson_rubin import accepted, mixtures
from jackreg.core.iv.two_stage import Strength
from jackreg.engine.fit import Fit
from jackreg.engine.jackknife import Engine
from jackreg.engine.saved import Saved
from jackreg.errors import JackknifeError
from jackreg.inputs.options import Method
from jackreg.loader import saved_as
from jackreg.models.iv.first_stage import FirstStage, design_of
from jackreg.progress import watch_members
from jackreg.report.tables import Summary, facts


@watch_members
@saved_as("AndersonRubin")
class AndersonRubin(Saved):
    """The Anderson-Rubin confidence set, as the `anderson_rubin` of an IV result returns it.

    It holds each value b of the endogenous regressor's coefficient for which the instruments are
    not significant in the regression of ``y - b d`` on them and on the exogenous regressors. The
    test is that of the fit's own jackknife. The set may be an interval, two rays or the whole
    line. With several instruments it may also have several pieces, or none.

    Attributes
    ----------
    intervals : list of (float, float)
        The lower and upper limit of each piece, in increasing order. A limit may be infinite.
    pvalue : float
        The p-value of the same test that the coefficient is zero.
    alpha : float
        The set has the level ``1 - alpha``.
    """

    def __init__(
        self, fit: Fit, strength: Strength, column: int, response: Any, method: Method, alpha: float
    ) -> None:
        (first,), contrasts = strength.first, strength.contrasts
        estimate, d = float(fit.center[column]), first.rows.y
        # In these units the set is about as wide as 1, and is centred on zero if it is an interval.
        reduced = first.on(first.rows.x, response - estimate * d)
        size = np.sqrt(squares(strength.fitted[0]) + first.solution.sigma**2)
        unit = float(reduced.solution.sigma / size) or 1.0
        stages = [reduced, *(first.on(first.rows.x, u + unit * d) for u in (0, reduced.rows.y))]
        # A deletion that loses only an instrument takes nothing from the fit itself, so it is no
        # error. Nor may it be dropped, for it is all that shows how uncertain that instrument is.
        own = replace(method, singular="keep")
        three = [
            Engine(FirstStage(design_of(each), fit)).infer(own).distribution for each in stages
        ]
        at = mixtures(three, [reduced.solution.factor @ each.solution.basis for each in stages])
        of_u, of_d = (contrasts @ each.solution.params for each in stages[:2])

        def pvalue(angle: float) -> float:
            c, s = np.cos(angle), -np.sin(angle)
            return float(stats.f.sf(*at(c, s).joint(contrasts, c * of_u + s * of_d, True)))

        self.alpha, self.pvalue = alpha, pvalue(np.arctan(-estimate / unit))
        if np.isnan(three[0].joint(contrasts, of_u, True)[0]):
            raise JackknifeError(
                "This jackknife cannot test the instruments together, so there is no "
                "Anderson-Rubin set. They are too many for the units that carry them, one rests on "
                "a single unit, or the fit is exact. Use fewer instruments."
            )
        # Only an exact first stage has no test, which is then as significant as can be.
        pieces = accepted(lambda angle: np.nan_to_num(pvalue(angle)) - alpha)
        self.intervals = [(estimate + unit * low, estimate + unit * high) for low, high in pieces]
        self._name, self._estimate = str(fit.labels.names[column]), estimate
        self._cov_type, self._instruments = method.cov_type, len(contrasts)

    def _set(self) -> str:
        pieces = [f"[{low:.4g}, {high:.4g}]" for low, high in self.intervals]
        return " and ".join(pieces).replace("[-inf", "(-inf").replace("inf]", "inf)") or "empty"

    def _sentence(self) -> str:
        text = (
            f"The {100 * (1 - self.alpha):g}% Anderson-Rubin set for {self._name} is {self._set()}."
        )
        if not self.intervals:
            return (
                f"{text} No value fits all the instruments, which is evidence that one of them is "
                "not valid, or that they identify different effects."
            )
        if np.isinf(self.intervals).any():
            return f"{text} It is unbounded: the instruments are too weak to bound the effect."
        return f"{text} It holds its level however weak the instruments are."

    def summary(self) -> Summary:
        """Summarise the set, and say what its shape means.

        Returns
        -------
        Summary
            The estimate, the test of zero and the set.

        Examples
        --------
        >>> data = jackreg.datasets.enlarger().assign(z=lambda d: d["x"] > d["x"].median())
        >>> res = jackreg.iv("y ~ x", data, endogenous="x", instruments="z").fit("jk-adjusted")
        >>> print("Anderson-Rubin set for x" in str(res.anderson_rubin().summary()))
        True
        """
        items = [
            ("Regressor", self._name),
            ("Two-stage estimate", f"{self._estimate:.4g}"),
            ("P-value of zero", f"{self.pvalue:.3g}"),
            ("Covariance Type", self._cov_type),
            ("No. Instruments", self._instruments),
            ("Level", f"{100 * (1 - self.alpha):g}%"),
        ]
        return Summary([facts("Anderson-Rubin Confidence Set", items)], notes=[self._sentence()])

    def __repr__(self) -> str:
        return fill(f"{self._sentence()} The p-value of zero is {self.pvalue:.3g}.", 78)
