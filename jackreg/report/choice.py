"""Which coefficients a table or a plot shows."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from jackreg.errors import JackknifeError, is_whole, listing
from jackreg.inputs.labels import CONSTANT_NAMES, is_dummy_name, term_of

#: A term with this many dummies would bury the other coefficients.
LONG_RUN = 10


def chosen_coefficients(coefs: Any, names: Sequence[Any], default: list[int]) -> list[int]:
    """Positions of the coefficients that the user names or numbers, singly or by their term."""
    if coefs is None:
        return default
    single = isinstance(coefs, str) or is_whole(coefs)
    chosen = [j for coef in ([coefs] if single else coefs) for j in _positions(coef, list(names))]
    return list(dict.fromkeys(chosen))


def _positions(coef: Any, names: list[Any]) -> list[int]:
    if coef in names:
        return [names.index(coef)]
    if is_whole(coef) and 0 <= coef < len(names):
        return [int(coef)]
    terms = [term_of(name) for name in names]
    for spelling in (coef, f"C({coef})"):
        if spelling in terms:
            return [j for j, term in enumerate(terms) if term == spelling]
    if coef == "all":
        return list(range(len(names)))
    known = dict.fromkeys(
        term if is_dummy_name(name) else name for name, term in zip(names, terms, strict=True)
    )
    raise JackknifeError(f"coefs holds {coef!r}. The coefficients and terms are {listing(known)}.")


class Shown(NamedTuple):
    """The coefficients that get a line, and the number of dummies of each term that is folded.

    `silent` holds the lines that stand for coefficients of which the fit has nothing to say.
    """

    positions: list[int]
    folded: dict[str, int]
    silent: tuple[str, ...] = ()

    def without(self, silent: Mapping[int, str]) -> "Shown":
        """Fold these coefficients too, unless nothing else would be left."""
        if not (positions := [j for j in self.positions if j not in silent]):
            return self
        lines = dict.fromkeys(silent[j] for j in self.positions if j in silent)
        return Shown(positions, self.folded, tuple(lines))

    @classmethod
    def of(
        cls, coefs: Any, names: Sequence[Any], is_binary: Callable[[int], bool] | None = None
    ) -> "Shown":
        """`is_binary` tells a column of dummies whose name does not show it, from its values."""
        if coefs is not None:
            if not (chosen := chosen_coefficients(coefs, names, [])):
                raise JackknifeError("coefs is empty. Name a coefficient or a term.")
            return cls(chosen, {})
        terms: dict[str, list[int]] = {}
        for j, name in enumerate(names):
            terms.setdefault(term_of(name), []).append(j)

        def is_dummy(j: int) -> bool:
            return is_dummy_name(names[j]) or (is_binary is not None and is_binary(j))

        runs = {
            term: len(members)
            for term, members in terms.items()
            if len(members) >= LONG_RUN and all(map(is_dummy, members))
        }
        others = [j for j, name in enumerate(names) if term_of(name) not in runs]
        # Where the dummies are all that there is to compare, they are the point of the model.
        if all(names[j] in CONSTANT_NAMES for j in others):
            return cls(list(range(len(names))), {})
        return cls(others, runs)

    @property
    def notes(self) -> list[str]:
        if not self.folded:
            return ["summary(coefs='all') shows the lines that are folded."] if self.silent else []
        return [
            f"The dummies of {listing(self.folded)} are folded. "
            f"summary(coefs={next(iter(self.folded))!r}) shows them, and coefs='all' everything."
        ]
