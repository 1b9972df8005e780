"""OLS and WLS with absorbed effects."""

from functools import cached_property
from typing import Any

from jackreg.analysis.absorbed_design import AbsorbedDesign
from jackreg.analysis.absorbed_effects import (
    WithEffects,
    solve_absorbed,
)
from jackreg.analysis.fit import Procedure
from jackreg.errors import JackknifeError
from jackreg.inputs.groups import Groups
from jackreg.inputs.options import LINEAR
from jackreg.loader import saved_as
from jackreg.statsmodels_adapter.absorbed_model import not_offered


@saved_as("AbsorbedFit")
class AbsorbedFit(WithEffects):
    """The slopes of the regression with a dummy for each level of each absorbed factor."""

    offered = LINEAR
    has_closed_form = True
    estimate_name = "least sq."

    def __init__(self, model: Any) -> None:
        self.model = model
        self._code_formula()
        solution = self.design.solution
        super().__init__(model, solution.params, solution)
        self._describe_rows()

    @cached_property
    def design(self) -> AbsorbedDesign:
        solved = vars(self).get("solution")
        return AbsorbedDesign(
            solve_absorbed(self.model, self.solved_rows, self.effects, self.references, solved)
        )

    def check_procedure(self, member: Procedure) -> None:
        """Each would need the effects' own deletions, or a refit of them for each resample."""
        raise not_offered(member)

    def no_subsets(self, d: int) -> JackknifeError:
        return not_offered(f"d={d!r}")

    def stock_options(
        self, cov_type: str, options: dict[str, Any], groups: Groups | None
    ) -> dict[str, Any]:
        raise not_offered(f"cov_type={cov_type!r}")
