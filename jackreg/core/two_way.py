"""The two-way jackknife of MacKinnon, Nielsen and Webb, from three one-way jackknives.

V_G and V_H delete the groups of each grouping, and V_I their cells. The three-term variance
V_G + V_H - V_I can be negative, so a contrast gets the largest of it, V_G and V_H.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from jackreg.core.arrays import Array, squares
from jackreg.core.distribution import (
    SINGULAR,
    Distribution,
    Reference,
    largest_p_values,
    widest_intervals,
)
from jackreg.core.estimable import Estimable

THREE_TERM = "three-term"

#: The three-term variance counts as the largest only if it leads by more than this share.
_TIED = 1e-10
#: It is singular if some direction keeps less than this share of V_G + V_H.
_CANCELLED = 1e-12
#: The standard error, K and a of an adjusted interval are those of the widest at this level.
_ALPHA = 0.05


def three_term(first: Array, second: Array, cells: Array) -> Array:
    return first + second - cells


def largest_variance(first: Array, second: Array, cells: Array) -> Array:
    """The two-way variance of each contrast, from its three one-way variances."""
    return np.asarray(np.maximum(three_term(first, second, cells), np.maximum(first, second)))


def two_way_cov(first: Array, second: Array, cells: Array) -> Array:
    """The three-term matrix, with the two-way variances on its diagonal."""
    cov = three_term(first, second, cells)
    np.fill_diagonal(cov, largest_variance(first.diagonal(), second.diagonal(), cells.diagonal()))
    return cov


@dataclass(kw_only=True)
class TwoWayDistribution(Distribution):
    """No matrix gives every contrast's variance, so each is found from the three `terms`.

    `root` is that of V_G + V_H, which is at least the variance of any contrast.

    Attributes
    ----------
    terms : the jackknives over the first grouping, the second and the cells. They share the
        degrees of freedom and the estimable contrasts of the whole.
    groupings : the names of the two groupings
    """

    terms: list[Distribution]
    groupings: list[str]

    @classmethod
    def of(cls, terms: Sequence[Distribution], groupings: Sequence[str]) -> "TwoWayDistribution":
        first, second, _ = terms
        estimable, df = _losing_all([term.estimable for term in terms]), min(first.df, second.df)
        return cls(
            np.vstack([first.root, second.root]),
            estimable,
            df,
            max(first.floor, second.floor),
            terms=[replace(term, estimable=estimable, df=df) for term in terms],
            groupings=list(groupings),
        )

    @property
    def has_zero_error(self) -> bool:
        return not self.finite_cov().diagonal().all()

    def finite_cov(self) -> Array:
        return two_way_cov(*(term.finite_cov() for term in self.terms))

    def cov_along(self, vectors: Array) -> Array:
        return two_way_cov(*(term.cov_along(vectors) for term in self.terms))

    def errors_along(self, vectors: Array) -> Array:
        return np.sqrt(largest_variance(*(term.errors_along(vectors) ** 2 for term in self.terms)))

    def variances(self, contrasts: Array | None = None) -> list[Array]:
        """V_G, V_H and V_I of each contrast."""
        return [term.errors(contrasts) ** 2 for term in self.terms]

    def errors(self, contrasts: Array | None = None) -> Array:
        return np.sqrt(largest_variance(*self.variances(contrasts)))

    def used(self) -> list[str]:
        """The name of each coefficient's variance, or "" if it has none."""
        first, second, cells = self.variances()
        candidates = np.array([first, second, three_term(first, second, cells) * (1 - _TIED)])
        names, largest = [*self.groupings, THREE_TERM], candidates.max(axis=0)
        chosen = zip(candidates.argmax(axis=0), largest, strict=True)
        return [names[which] if variance > 0 else "" for which, variance in chosen]

    def joint(self, contrasts: Array, gaps: Array, exact: bool) -> tuple[float, int, float]:
        """The least positive of the three F statistics. A singular covariance gives none.

        F is NaN if a grouping has too few groups for so many restrictions.
        """
        vectors, independent_gaps = self._independent(contrasts, gaps)
        q = len(vectors)
        if not 0 < q <= self.df or self.estimable.is_blocked(contrasts).any():
            return np.nan, q, self.df
        statistics = [term.joint(contrasts, gaps, exact)[0] for term in self.terms[:2]]
        if (wald := self._three_term_wald(vectors, independent_gaps)) > 0:
            statistics.append(wald / q)
        return min((f for f in statistics if not np.isnan(f)), default=np.nan), q, self.df

    def _three_term_wald(self, vectors: Array, gaps: Array) -> float:
        """It is found on axes where V_G + V_H is the identity, so that no scale can matter."""
        first, second, cells = (term._images(vectors).rows for term in self.terms)
        both = np.hstack([first, second])
        errors = np.sqrt(squares(both))
        if not errors.all():
            return np.nan
        rotation, lengths, _ = np.linalg.svd(both / errors[:, None], full_matrices=False)
        if len(lengths) < len(gaps) or lengths[-1] <= SINGULAR * lengths[0]:
            return np.nan
        whitening = (rotation / lengths).T / errors
        cells = whitening @ cells
        values, axes = np.linalg.eigh(np.eye(len(gaps)) - cells @ cells.T)
        if np.abs(values).min() <= _CANCELLED:
            return np.nan
        return float(np.square(whitening @ gaps @ axes) @ (1 / values))


def _losing_all(parts: Sequence[Estimable]) -> Estimable:
    """The design that loses what any of these does. A direction's owner is its part's position."""
    width = len(parts[0].scale)
    null = [np.zeros((len(own.lost), width)) if own.null is None else own.null for own in parts]
    return parts[0].losing(
        np.vstack([own.lost for own in parts]),
        np.repeat(np.arange(len(parts)), [len(own.lost) for own in parts]),
        np.vstack(null),
    )


class _Contest(NamedTuple):
    """Three intervals x contrasts, and for each contrast the widest."""

    errors: Array
    df: Array
    scale: Array

    @classmethod
    def of(cls, errors: Sequence[Array], references: Sequence[Reference]) -> "_Contest":
        df, scale = np.moveaxis(np.array(references), 1, 0)
        # An interval of no width has no K either.
        return cls(np.array(errors), np.where(np.isnan(df), 1, df), np.where(scale > 0, scale, 1))

    @property
    def winner(self) -> Array:
        widths = -special.stdtrit(self.df, _ALPHA / 2) * self.errors / self.scale
        # The balanced interval comes first, and wins a tie, or where it does not exist.
        widths[0] = np.where(np.isnan(widths[0]), np.inf, widths[0] * (1 + _TIED))
        return np.asarray(np.nan_to_num(widths, nan=0).argmax(axis=0))

    def widest(self, values: Array) -> Array:
        return np.asarray(values[self.winner.astype(int), np.arange(values.shape[1])])

    @property
    def reference(self) -> Reference:
        return Reference(self.widest(self.df), self.widest(self.scale))

    @property
    def rivals(self) -> list[Reference]:
        """Each interval, written with the standard error of the widest."""
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = self.scale * self.widest(self.errors) / self.errors
        scale = np.where(self.errors > 0, scale, self.widest(self.scale))
        df = np.where(self.errors > 0, self.df, self.widest(self.df))
        return [Reference(*each) for each in zip(df, scale, strict=True)]


@dataclass(kw_only=True)
class WidestOfThree(TwoWayDistribution):
    """The adjusted interval of two-way groups.

    It is the widest of the balanced two-way interval, which this is a subclass of, and the
    `adjusted` interval of each grouping. A p-value is the largest of theirs.
    """

    adjusted: list[Distribution]

    @classmethod
    def beside(cls, balanced: Distribution, adjusted: list[Distribution]) -> "WidestOfThree":
        assert isinstance(balanced, TwoWayDistribution)
        return cls(
            **{each.name: getattr(balanced, each.name) for each in fields(balanced)},
            adjusted=adjusted,
        )

    @property
    def adjusted_parts(self) -> list[Distribution]:
        return self.adjusted

    @cached_property
    def balanced(self) -> TwoWayDistribution:
        return TwoWayDistribution(
            **{each.name: getattr(self, each.name) for each in fields(TwoWayDistribution)}
        )

    def _contest(self, contrasts: Array | None = None) -> _Contest:
        three = [self.balanced, *self.adjusted]
        return _Contest.of(
            [d.errors(contrasts) for d in three], [d.reference(contrasts) for d in three]
        )

    def _contest_along(self, vectors: Array) -> _Contest:
        three = [self.balanced, *self.adjusted]
        return _Contest.of(
            [d.errors_along(vectors) for d in three], [d.reference_along(vectors) for d in three]
        )

    def errors(self, contrasts: Array | None = None) -> Array:
        contest = self._contest(contrasts)
        return contest.widest(contest.errors)

    def errors_along(self, vectors: Array) -> Array:
        contest = self._contest_along(vectors)
        return contest.widest(contest.errors)

    def reference(self, contrasts: Array | None = None) -> Reference:
        return self._contest(contrasts).reference

    def reference_along(self, vectors: Array) -> Reference:
        return self._contest_along(vectors).reference

    def rivals(self, vectors: Array | None = None) -> list[Reference]:
        return (self._contest() if vectors is None else self._contest_along(vectors)).rivals

    def finite_cov(self) -> Array:
        cov, errors = self.balanced.finite_cov(), self.errors()
        np.fill_diagonal(cov, np.where(np.isnan(errors), cov.diagonal(), errors**2))
        return cov

    def cov_along(self, vectors: Array) -> Array:
        cov = self.balanced.cov_along(vectors)
        np.fill_diagonal(cov, self.errors_along(vectors) ** 2)
        return cov

    def p_values(self, t: Array) -> Array:
        return largest_p_values(t, self.rivals())

    def intervals(self, params: Array, errors: Array, alpha: float) -> Array:
        return widest_intervals(params, errors, self.rivals(), alpha)

    def used(self) -> list[str]:
        names = [None, *(f"adjusted, {name}" for name in self.groupings)]
        chosen = zip(self._contest().winner.astype(int), self.balanced.used(), strict=True)
        return [names[which] or own for which, own in chosen]

    def joint(self, contrasts: Array, gaps: Array, exact: bool) -> tuple[float, int, float]:
        """The test of the three that has the largest p-value, or one that does not exist."""
        tests = [each.joint(contrasts, gaps, exact) for each in (self.balanced, *self.adjusted)]
        return tests[int(np.argmax([stats.f.sf(*test) for test in tests]))]

    def detach(self) -> None:
        for each in self.adjusted:
            each.detach()
