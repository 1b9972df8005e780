"""What a kind of fit supplies."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal

import numpy as np

from jackreg.analysis.inference import NOTHING_TO_SAY, Inference, Review
from jackreg.analysis.notes import (
    Note,
    announce,
    as_notes,
)
from jackreg.analysis.saved import Saved
from jackreg.analysis.working_design import WorkingDesign
from jackreg.core.arrays import Array
from jackreg.core.deletions import Deletions
from jackreg.core.distribution import Distribution
from jackreg.core.linear.least_squares import Solution
from jackreg.core.rows import Rows
from jackreg.errors import JackknifeError
from jackreg.inputs.groups import Groups
from jackreg.inputs.labels import Labels, UnitLabels
from jackreg.inputs.options import ADJUSTED, BALANCED, DEFAULT, CovTypes, Method

#: The members that resample or refit the rows, and so need more of a fit than its deletions.
Procedure = Literal["bootstrap", "delete_d", "fit_robust", "predict_interval"]


class Kind(Saved, ABC):
    """The members that a kind of fit defines, or may replace.

    A kind of fit supplies its estimate to the constructor, and defines the abstract members. Its
    deletions come from `refit_units`, or from its `design` if it `has_closed_form`. A kind that
    has both refits and a `design` may offer the types in `options.WORKING`. The design then gives
    the leverages, the residuals, K and a, and the refits give all that moves.

    A kind sees one grouping at a time. Two-way groups reach it as the three methods of `terms`.

    Attributes
    ----------
    params : the model's own estimate
    solution : the factorised design, whose orthonormal basis gives the coordinates
    method : the active jackknife; under a stock covariance, the one that the members use
    active : the active covariance, or None under a stock one
    notes : those that hold for every covariance
    dependence : a stock covariance that allows for dependent rows, and gives us no groups
    """

    #: Whether a deletion from the working design is the true deletion.
    has_closed_form: ClassVar[bool] = False
    #: Whether the closed form extends to the subsets of the delete-d jackknife.
    deletes_subsets: ClassVar[bool] = False
    #: What the summary calls the estimate.
    estimate_name: ClassVar[str] = "model"
    dependence: str | None = None

    def __init__(self, params: Array, solution: Solution) -> None:
        self.params, self.solution = params, solution
        self.method = DEFAULT
        self.active: Inference | None = None
        self.notes: list[Note] = []

    def remark(self, *sentences: str) -> None:
        """Add to what a summary says under every covariance."""
        self.notes += as_notes("remark", sentences)

    def caution(self, *sentences: str) -> None:
        """The same, with a warning now."""
        notes = as_notes("caution", sentences)
        self.notes += notes
        announce(notes)

    @property
    @abstractmethod
    def offered(self) -> CovTypes:
        """The covariance types, each with its options."""

    @property
    @abstractmethod
    def model_name(self) -> str: ...

    @property
    @abstractmethod
    def labels(self) -> Labels: ...

    @abstractmethod
    def unit_labels(self, groups: Groups | None) -> UnitLabels: ...

    @abstractmethod
    def read_groups(self, groups: Any) -> Groups: ...

    @property
    @abstractmethod
    def has_data(self) -> bool: ...

    @property
    def usual_root(self) -> Array:
        """A root of the model's own covariance, in coordinates. This is that of least squares."""
        return self.solution.sigma * np.eye(self.solution.rank)

    @property
    def design(self) -> WorkingDesign | None:
        """Its estimate must be `center`, and its residuals the model's own. Its rank is that of
        `solution`, but its coordinates need not be."""
        return None

    def working_rows(self, params: Array) -> Rows:
        """The rows of the working design about another estimate, if they depend on it."""
        return self.working("fit_robust").rows

    @property
    def known_scale(self) -> float | None:
        """The variance of a residual of the working design, unless it is estimated."""
        return None

    @property
    def nobs(self) -> float:
        """The number of rows that count, with all their copies."""
        return self.solution.nobs

    @property
    def has_copies(self) -> bool:
        """Whether rows have frequencies, so that the unit without groups is one copy of a row."""
        return False

    def refit_units(self, method: Method) -> Deletions:
        """Fit again without each of the method's units. The answer is kept for later calls."""
        raise NotImplementedError

    def review(self, method: Method, deletions: Deletions) -> Review:
        """The accuracy of these refits, and what the user should know of them."""
        return NOTHING_TO_SAY

    @property
    def center(self) -> Array:
        """The estimate from which the deletions count: `params`, to the refits' accuracy."""
        return self.params

    def aliased_cautions(self) -> list[str] | None:
        """The warnings about aliased coefficients, unless redundant columns are their cause."""
        return None

    def folded(self) -> dict[int, str]:
        """The coefficients that a summary folds, each with the line that stands for it."""
        return {} if self.active is None else self.active.folded

    def check_unchanged(self) -> None:
        """Refuse to go on if the user has written to the data since the fit."""

    def check_procedure(self, member: Procedure) -> None:
        """Refuse a procedure for which the working design cannot stand in for the model."""

    def closed_form(self, member: str) -> WorkingDesign:
        """The working design, for a member that needs its deletions to be the true ones."""
        design = self.design if self.has_closed_form else None
        if design is None:
            raise JackknifeError(
                f"{member} needs a linear model, not {self.model_name}. This result has "
                "params_deleted, pseudovalues, bias and nonlinear, and cov_jackknife for "
                f"{', '.join(map(repr, self.offered))}."
            )
        return design

    @property
    def has_working_design(self) -> bool:
        """Whether `design` describes the estimator well enough to weigh its deletions."""
        return ADJUSTED in self.offered

    def working(self, member: str) -> WorkingDesign:
        """The working design, for a member that needs leverages and residuals."""
        design = self.design if self.has_working_design else None
        if design is None:
            raise JackknifeError(
                f"{member} is not offered for {self.model_name}, since it needs the leverages of "
                "a working design, as a linear or generalised linear model has. This result has "
                "params_deleted, balanced pseudovalues, bias and nonlinear."
            )
        if design.solution.rank != self.solution.rank:
            raise JackknifeError(
                f"{member} needs the leverages of the working design, whose weights are so "
                f"unequal that it has rank {design.solution.rank} and not {self.solution.rank}. "
                f"Use {BALANCED!r}, or remove the rows that are fitted exactly."
            )
        return design

    @property
    def df_resid(self) -> float:
        return float(self.nobs - self.solution.parameters)

    def usual_errors(self) -> Array:
        return Distribution(self.usual_root, self.solution.estimable, self.df_resid).errors()
