"""Wu's weighted delete-d covariance of a linear fit, with the words that go with it."""

from typing import NamedTuple

import numpy as np

from jackreg.analysis.inference import (
    Inference,
    Naming,
    Review,
    accuracy_cautions,
    check_residual_df,
    closed_form,
    describe_delete_d,
    finish,
)
from jackreg.analysis.working_design import WorkingDesign
from jackreg.core.arrays import root_of
from jackreg.core.linear import covariances
from jackreg.core.linear.least_squares import Solution
from jackreg.core.subsets.scheme import Scheme
from jackreg.errors import check_whole
from jackreg.inputs.options import DELETE_D, Method


class SubsetInference(NamedTuple):
    """The covariance, the subsets behind it, and its Monte Carlo error."""

    inference: Inference
    scheme: Scheme
    mc_error: float


def _checked_d(method: Method, solution: Solution) -> int:
    n, p = solution.nobs, solution.rank
    check_residual_df(n, p)
    return check_whole("d", method.d, 1, n - p, f", which is n - p for n = {n} and p = {p}")


def needs_subsets(method: Method, solution: Solution) -> bool:
    """Whether the method deletes anything but every single unit in turn."""
    if method.cov_type != DELETE_D:
        return False
    sampled = method.n_resamples is not None and method.n_resamples < solution.nobs
    return _checked_d(method, solution) > 1 or sampled


def plan_subsets(design: WorkingDesign, method: Method, *, linear: bool) -> Scheme:
    d, budget = _checked_d(method, design.solution), method.n_resamples
    return Scheme.plan(design.rows, design.effects(), d, budget, method.seed, linear=linear)


def subset_cautions(scheme: Scheme, naming: Naming) -> list[str]:
    if not len(unseen := scheme.unseen_rows()):
        return []
    rows = naming().units
    return [
        f"The draws will not have deleted {rows.naming(unseen)}, whose values are extreme, so the "
        f"sampled delete-{scheme.d} standard errors may be far too small. Check for missing-value "
        "codes, or use d=1 or d=2 without n_resamples."
    ]


def infer_delete_d(design: WorkingDesign, method: Method, naming: Naming) -> SubsetInference:
    units, solution = design.row_units, design.solution
    scheme = plan_subsets(design, method, linear=True)
    if scheme.d == 1 and scheme.exact:
        return SubsetInference(closed_form(design, method, naming), scheme, 0.0)
    scheme, cov, error = scheme.covariance(solution.basis[~units.estimable.is_blocked()])
    distribution = covariances.with_root(units, root_of(cov))
    notes = describe_delete_d(scheme.d, scheme.size, scheme.exact, error, distribution.df)
    cautions = subset_cautions(scheme, naming) + accuracy_cautions(solution, naming)
    inference = Inference(distribution, np.zeros(len(solution.params)), notes)
    review = Review(cautions=tuple(cautions))
    inference = finish(inference, units.estimable, method, naming, review=review)
    return SubsetInference(inference, scheme, error)
