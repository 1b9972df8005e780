"""The jackknife's members of a regression result, whatever kind of fit it holds."""

from typing import Literal, Unpack

import pandas as pd

from jackreg.aliases import GroupsLike, Matrix, Options, Vector
from jackreg.analysis.interface import Analysis
from jackreg.errors import JackknifeError, check_choice


class JackknifeMembers:
    """Each is computed on first use, whichever covariance is active."""

    @property
    def _unchanged(self) -> Analysis:
        """The analysis, for work that reads the data again."""
        raise NotImplementedError

    def cov_jackknife(self, cov_type: str | None = None, **options: Unpack[Options]) -> Matrix:
        """Any jackknife covariance of this fit, without refitting it.

        None means the active type with its options. A named type starts from its defaults, and
        keeps the active groups if it takes groups; ``groups=None`` goes back to rows.
        """
        analysis = self._unchanged
        inference = analysis.inference(analysis.choose(cov_type, options))
        if inference is not analysis.active:
            inference.announced()
        return analysis.labels.square(inference.distribution.cov())

    @property
    def params_deleted(self) -> Matrix:
        """Units x coefficients: the estimate without each unit, and NaN where there is none."""
        analysis = self._unchanged
        analysis.caution_once()
        return analysis.deleted_table()

    def pseudovalues(self, kind: Literal["balanced", "weighted"] | None = None) -> Matrix:
        """Units x coefficients: Hinkley's "balanced" (P) or "weighted" (Q) pseudo-values.

        P_i = n b - (n-1) b_(i), and Q_i = b + n (1 - w_i)(b - b_(i)). The default is Q under
        "jk-weighted" and "jk-delete-d", and P otherwise.

        Examples
        --------
        >>> res = jackreg.ols("y ~ x", jackreg.datasets.miller()).fit()
        >>> print(res.pseudovalues("weighted").loc[0, "x"].round(3))
        1.805
        """
        analysis = self._unchanged
        chosen = analysis.method.pseudovalue_kind if kind is None else kind
        check_choice("kind", chosen, ("balanced", "weighted"))
        analysis.caution_once()
        return analysis.pseudovalue_table(chosen)

    @property
    def bias(self) -> Vector:
        """The jackknife's estimate of the bias: ``params - params_jackknife``."""
        analysis = self._unchanged
        analysis.caution_once()
        return analysis.labels.vector(analysis.bias(analysis.method))

    @property
    def params_jackknife(self) -> Vector:
        """The active type's bias-corrected estimate. The weighted types reproduce `params`."""
        analysis = self._unchanged
        analysis.caution_once()
        return analysis.labels.vector(analysis.params - analysis.bias(analysis.method))

    @property
    def df_adjusted(self) -> Vector:
        """Hansen's degrees of freedom K for each coefficient."""
        analysis = self._unchanged
        return analysis.labels.vector(analysis.adjusted_reference().df)

    @property
    def scale_adjusted(self) -> Vector:
        """Hansen's scale a for each coefficient."""
        analysis = self._unchanged
        return analysis.labels.vector(analysis.adjusted_reference().scale)

    def influence_table(self) -> pd.DataFrame:
        """A row per observation, of Hinkley's and the classical measures of influence.

        The columns are ``resid``, the leverage ``w``, ``c`` = n w R^2, ``resid_deleted``, the
        externally studentised ``student_resid``, ``cooks_d``, ``dffits``, and DFBETAS as
        ``dfb_<name>``. For WLS, rows are scaled by the roots of their weights.
        """
        return self._unchanged.influence_table()

    def group_table(self, groups: GroupsLike | None = None) -> pd.DataFrame:
        """A row per group: the active groups, or the `groups` given.

        The columns are ``nobs``, ``leverage``, each coefficient's partial leverage
        ``partial_<name>`` and estimate without the group ``deleted_<name>``, and ``singular``.
        """
        analysis = self._unchanged
        found = analysis.method.groups if groups is None else analysis.read_groups(groups)
        if found is None:
            raise JackknifeError(
                "This fit has no groups. Call group_table(groups=...), or fit with groups."
            )
        return analysis.group_table(found)
