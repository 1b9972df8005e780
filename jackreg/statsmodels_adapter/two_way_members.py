"""statsmodels' members that read a covariance matrix, under two-way groups.

No matrix gives the two-way variance of every contrast. So such a member is called once under each
of the three terms, and its variances are joined afterwards.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jackreg.core.two_way import largest_variance, two_way_cov
from jackreg.statsmodels_adapter.versions import shallow_copy


def _under_each_term(results: Any) -> Iterator[Any]:
    active = results._analysis.active
    for term in active.distribution.terms:
        own = shallow_copy(results)
        own._analysis = shallow_copy(results._analysis)
        own._analysis.active = replace(active, distribution=term)
        own.cov_params_default = term.cov()
        yield own


def _largest_error(terms: list[Any], name: str) -> Any:
    return np.sqrt(largest_variance(*(getattr(term, name) ** 2 for term in terms)))


def _joined_predictions(terms: list[Any]) -> Any:
    joined = terms[0]
    joined.var_pred = largest_variance(*(term.var_pred for term in terms))
    if getattr(joined, "linpred_se", None) is not None:
        joined.linpred_se = _largest_error(terms, "linpred_se")
    if hasattr(getattr(joined, "linpred", None), "var_pred"):
        _joined_predictions([term.linpred for term in terms])
    return joined


def get_prediction(results: Any, *args: Any, **kwargs: Any) -> Any:
    """statsmodels' get_prediction, in which each row has the largest of its three variances."""
    terms = [own.get_prediction(*args, **kwargs) for own in _under_each_term(results)]
    return _joined_predictions(terms)


def get_margeff(results: Any, *args: Any, **kwargs: Any) -> Any:
    """statsmodels' get_margeff, in which each effect has the largest of its three variances."""
    terms = [own.get_margeff(*args, **kwargs) for own in _under_each_term(results)]
    joined = terms[0]
    if hasattr(joined, "margeff_se"):  # at="all" gives none.
        joined.margeff_se = _largest_error(terms, "margeff_se")
        joined.margeff_cov = two_way_cov(*(term.margeff_cov for term in terms))
    joined.results, joined.get_margeff = results, partial(_recompute, joined)
    return joined


def _recompute(margins: Any, *args: Any, **kwargs: Any) -> None:
    """The margins' own get_margeff, which replaces their contents."""
    fresh = get_margeff(margins.results, *args, **kwargs)
    vars(margins).update(vars(fresh), get_margeff=margins.get_margeff)


BY_TERMS = {"get_prediction": get_prediction, "get_margeff": get_margeff}
