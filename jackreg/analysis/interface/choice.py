"""The choice of a jackknife and its units."""

from collections.abc import Mapping
from typing import Any

from jackreg.analysis.inference import Inference
from jackreg.analysis.interface.kind import Kind
from jackreg.errors import JackknifeError, check_whole, warn
from jackreg.inputs.groups import Groups, groupings, too_many_groupings
from jackreg.inputs.options import ADJUSTED, DELETE_D, LINEAR, CovTypes, Method
from jackreg.inputs.two_way import TwoWayGroups


class Choice(Kind):
    """Reads the user's options as a `Method`, and holds the active one."""

    def read_groupings(self, groups: Any) -> Groups:
        """The user's `groups`, which are one grouping or two."""
        given = groupings(groups, self.solution.nobs)
        if len(given) > 2:
            raise too_many_groupings(len(given))
        if len(given) == 2:
            return TwoWayGroups(*map(self.read_groups, given))
        return self.read_groups(groups)

    def choose(
        self, cov_type: str | None, options: Mapping[str, Any], offered: CovTypes | None = None
    ) -> Method:
        self.check_offered(cov_type)
        method = self.method.chosen(cov_type, options, offered or self.offered, self.read_groupings)
        if method.cov_type == DELETE_D and not self.deletes_subsets:
            self._check_single_rows(method.d)
        if self.dependence is not None and "groups" not in options:
            warn(
                f"This fit has a {self.dependence} covariance, which allows for correlated rows, "
                "but the jackknife deletes single rows, as if they were independent. Give groups= "
                "that are independent of each other, such as panel units or long blocks of time."
            )
        return method

    def check_offered(self, cov_type: str | None) -> None:
        """Give the reason, if this kind of fit lacks one of the jackknives."""
        if isinstance(cov_type, str) and cov_type in LINEAR and cov_type not in self.offered:
            raise JackknifeError(
                f"cov_type={cov_type!r} is not offered for {self.model_name}, since it needs the "
                f"leverages of a working design. Use {' or '.join(map(repr, self.offered))}."
            )

    def _check_single_rows(self, d: int) -> None:
        if check_whole("d", d, 1) > 1:
            raise JackknifeError(
                f"d={d} is not offered for {self.model_name}: only in a linear model can several "
                "rows be deleted without a refit for each subset. Use d=1, or delete groups with "
                f"{ADJUSTED!r}."
            )

    def use(self, method: Method, dependence: str | None = None) -> None:
        """Let the members follow `method`, while the covariance is not yet a jackknife."""
        self.method, self.dependence, self.active = method, dependence, None

    def resume(self, method: Method, inference: Inference) -> None:
        """Make an inference that exists already the active one."""
        self.use(method)
        self.active = inference

    @property
    def by_rows(self) -> Method:
        """The active method, or if it has groups, the ordinary jackknife of the rows."""
        own = self.method
        return own if own.groups is None else Method(n_jobs=own.n_jobs, progress=own.progress)

    def as_type(self, cov_type: str) -> Method:
        """The active method if it has this type, and else that type on the same units."""
        own = self.method
        return own if own.cov_type == cov_type else own.switched(cov_type, self.offered)
