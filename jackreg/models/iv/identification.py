"""Fitting both stages of a model, with errors that say why it is not identified."""

from typing import Any, NamedTuple

import numpy as np

from jackreg.compat import model_data
from jackreg.core.absorbed.effects import Effects
from jackreg.core.arrays import Array, Ints
from jackreg.core.iv.two_stage import Redundancy, Regression, TwoStage, estimate, redundancy
from jackreg.core.linear.least_squares import NonFiniteError, Solution, ZeroDesignError
from jackreg.core.linear.remainder import directions_of
from jackreg.core.rows import Rows
from jackreg.engine.covariances import check_residual_df
from jackreg.errors import JackknifeError, listing
from jackreg.models.iv.instruments import endogenous_names, excluded_names, too_few_instruments


class Identified(NamedTuple):
    """A fit, how many excluded instruments it uses, and the names of those that it leaves out."""

    fit: TwoStage
    used: int
    redundant: list[str]


def _others(effects: Effects | None) -> str:
    return "exogenous regressors" + ("" if effects is None else " and the absorbed effects")


def _ordinary(model: Any, rows: Rows, effects: Effects | None) -> Regression:
    """Least squares, in which every endogenous regressor must have a coefficient."""
    names = np.array(endogenous_names(model), dtype=object)
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            ordinary = Regression(rows, effects)
    except NonFiniteError:
        model_data.check_finite_model(model)
        raise
    except ZeroDesignError:
        pass
    else:
        check_residual_df(len(rows), ordinary.solution.parameters)
        names = names[ordinary.solution.estimable.is_aliased()[model.endogenous_columns]]
    if len(names):
        absorbed = "" if effects is None else ", or the absorbed effects explain it"
        raise JackknifeError(
            f"The model is not identified, since {listing(names, 'the endogenous regressor')} "
            f"cannot be told from the rest: it is zero or collinear with other regressors"
            f"{absorbed}. Remove the redundant regressors, factors or unused categories."
        )
    return ordinary


def _check_terms(model: Any, found: Redundancy, effects: Effects | None) -> None:
    """Refuse a term of the instruments that is of no use at all."""
    explained = dict(zip(excluded_names(model), found.explained, strict=True))
    terms = model.excluded_terms
    factors = {term: set(term.split(":")) for term in terms}
    # The main effect of an interaction is left out as redundant, and needs no refusal.
    highest = [term for term in terms if not any(factors[term] < each for each in factors.values())]
    if useless := [term for term in highest if all(map(explained.get, terms[term]))]:
        raise JackknifeError(
            f"The {_others(effects)} explain all the variation of "
            f"{listing(useless, 'the instrument')}. An excluded instrument must vary apart from "
            "them. Leave it out, or leave out what explains it."
        )


def _side_by_side(left: Array, right: Array) -> Array:
    """Stored by rows, from which groups are gathered several times as fast."""
    both = np.empty((len(left), left.shape[1] + right.shape[1]))
    return np.concatenate([left, right], axis=1, out=both)


def _first_stage(
    model: Any, ordinary: Regression, excluded: Array
) -> tuple[Regression, Redundancy]:
    """Of the first endogenous regressor, without the instruments that add nothing."""
    x, endogenous, count = ordinary.rows.x, model.endogenous_columns, excluded.shape[1]
    exogenous, response = np.delete(x, endogenous, axis=1), x[:, endogenous[0]]
    try:
        first = ordinary.on(_side_by_side(exogenous, excluded), response)
        found = redundancy(first.solution, count)
    except ZeroDesignError:
        found = Redundancy(np.ones(count, dtype=bool), np.ones(count, dtype=bool))
    _check_terms(model, found, ordinary.effects)
    if not found.dropped.any():
        return first, found
    if (left := np.count_nonzero(~found.dropped)) < len(endogenous):
        why = f" that are not collinear, with each other or with the {_others(ordinary.effects)}"
        raise too_few_instruments(model, int(left), why)
    return ordinary.on(_side_by_side(exogenous, excluded[:, ~found.dropped]), response), found


def _unidentified(model: Any, ordinary: Solution, moves: Array) -> JackknifeError:
    affected = ordinary.estimable.affected(directions_of(moves, ordinary))[model.endogenous_columns]
    names = np.array(endogenous_names(model), dtype=object)[affected]
    what = "a combination of " if len(names) > 1 else ""
    return JackknifeError(
        f"The model is not identified: given the other regressors, the instruments are wholly "
        f"unrelated to {what}{listing(names)}. Each endogenous regressor needs an instrument that "
        "moves it apart from the others."
    )


def identify(
    model: Any, rows: Rows, counted: Ints | None, effects: Effects | None, solved: Solution | None
) -> Identified:
    """`rows` are the model's `counted` rows. A result that was saved has `solved` them."""
    if not len(rows):
        raise JackknifeError("Every row has the weight zero. Check the weights.")
    ordinary = _ordinary(model, rows, effects)
    excluded = model.excluded if counted is None else model.excluded[counted]
    first, found = _first_stage(model, ordinary, excluded)
    if len(rows) <= first.solution.parameters:
        raise JackknifeError(
            f"The first stage has as many coefficients as there are rows ({len(rows):,}), so it "
            "fits exactly and gives ordinary least squares. Use fewer instruments, or more data."
        )
    params, unidentified = estimate(
        ordinary.solution, ordinary.projected, first.solution, first.projected.q
    )
    del ordinary.projected
    if len(unidentified):
        raise _unidentified(model, ordinary.solution, unidentified)
    fit = TwoStage(ordinary, np.array(model.endogenous_columns), first, params, solved)
    if fit.solution.rank < ordinary.solution.rank:
        raise JackknifeError(
            "The fitted regressors of the first stage are collinear within rounding error, so the "
            "model is not identified. Centre the regressors, or find stronger instruments."
        )
    redundant = [
        name for name, out in zip(excluded_names(model), found.dropped, strict=True) if out
    ]
    return Identified(fit, excluded.shape[1] - len(redundant), redundant)
