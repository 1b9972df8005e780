"""Refits are costly, so those that are likely to be wanted again are kept."""

from functools import cached_property
from typing import NamedTuple

from jackreg.analysis.interface.choice import Choice
from jackreg.analysis.two_way import Terms
from jackreg.analysis.working_refits import WorkingRefits
from jackreg.core.deletions import Deletions
from jackreg.core.linear.influence import RowEffects
from jackreg.inputs.groups import Groups
from jackreg.inputs.options import Method


class _OfTerms(NamedTuple):
    """For some two-way groups, the refits of each of their `Terms` that have been made."""

    method: Method
    refits: list[Deletions | None]


class KeptRefits(Choice):
    """Keeps the refits of the active units, which are saved, and of the last others, which are not.

    Attributes
    ----------
    stored : the refits of the active rows or groups
    term_refits : under two-way groups, the refits of each of the active method's `terms`
    """

    stored: Deletions | None = None
    term_refits: list[Deletions | None] | None = None

    @cached_property
    def _other_units(self) -> list[tuple[Groups | None, Deletions]]:
        """The last rows or groups that were not the active ones."""
        return []

    @cached_property
    def _other_terms(self) -> list[_OfTerms]:
        """The last two-way groups that were not the active ones."""
        return []

    def deletions(self, method: Method) -> Deletions:
        """How the estimate moves without each of the method's units."""
        if self.has_closed_form:
            return self.closed_form("Deletion").units(method.groups).deletions
        if method.groups is self.method.groups:
            self.stored = self.stored or self._recent_or_new(method)
            return self.stored
        own = [] if self.term_refits is None else [_OfTerms(self.method, self.term_refits)]
        for kept in own + self._other_terms:
            position = Terms.of(kept.method, self.has_copies).position(method.groups)
            if position is not None:
                deletions = kept.refits[position] or self._recent_or_new(method)
                kept.refits[position] = deletions
                return deletions
        deletions = self._recent_or_new(method)
        self._other_units[:] = [(method.groups, deletions)]
        return deletions

    def _recent_or_new(self, method: Method) -> Deletions:
        for groups, deletions in self._other_units:
            if groups is method.groups:
                return deletions
        return self.refit_units(method)

    def terms(self, method: Method) -> Terms:
        """The three one-way methods of two-way groups, whose refits are kept from now on."""
        if method.groups is self.method.groups:
            self.term_refits = self.term_refits or [None, None, None]
        elif not any(method.groups is other.method.groups for other in self._other_terms):
            self._other_terms[:] = [_OfTerms(method, [None, None, None])]
        return Terms.of(method, self.has_copies)

    def use(self, method: Method, dependence: str | None = None) -> None:
        if method.groups is not self.method.groups:
            self.forget_refits()
        super().use(method, dependence)

    def forget_refits(self) -> None:
        """Let go of the refits of the active units."""
        self.stored = self.term_refits = None

    def working_refits(self, method: Method, member: str) -> WorkingRefits:
        design, deletions = self.working(member), self.deletions(method)
        review = self.review(method, deletions)
        return WorkingRefits(deletions, review, method, design, self.solution, self.center)

    def row_effects(self, member: str) -> RowEffects:
        """What each single row does to the fit, whatever the active units are."""
        if self.has_closed_form:
            return self.working(member).effects()
        return self.working_refits(self.by_rows, member).effects(self.known_scale)
