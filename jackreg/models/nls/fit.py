"""Non-linear least squares, whose deletions are refits and whose working design is the Jacobian."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jackreg.core.arrays import Array, Ints, squares
from jackreg.core.deletions import Deletions
from jackreg.core.linear.least_squares import Solution, solve
from jackreg.core.linear.units import GroupUnits
from jackreg.core.nls.curve import Curve
from jackreg.core.nls.deletions import CurveProblem
from jackreg.core.nls.minimum import Sample
from jackreg.core.refits.problem import delete_units
from jackreg.core.rows import Rows
from jackreg.engine.covariances import Review, check_residual_df
from jackreg.engine.fit import Fit
from jackreg.engine.working_design import WorkingDesign
from jackreg.errors import JackknifeError
from jackreg.inputs.alignment import Origin
from jackreg.inputs.formula.namespace import survives_pickling
from jackreg.inputs.groups import Groups
from jackreg.inputs.labels import Labels
from jackreg.inputs.options import WORKING, Method
from jackreg.loader import saved_as
from jackreg.models.nls.checks import full_fit, function_cautions, takes_other_rows
from jackreg.models.nls.inputs import CurveData, CurveModel, Predictors

#: Refits do not resolve this share of a standard error, or this many times a value's rounding.
_NEGLIGIBLE, _NOISE = 1e-9, 100
#: A deleted estimate within this share of a standard error of a bound is on it.
_ON_BOUND = 1e-7
#: f has changed if its values have, by this share of the largest.
_CHANGED = 1e-10

#: A table by row has room for this many predictors.
_SHOWN = 2
_REMEDY = (
    "A parameter may run off to infinity there, or stop at a kink of f. Give bounds, or fit a "
    "smooth curve with fewer parameters."
)


class _JacobianDesign(WorkingDesign):
    """A design of differenced columns, on which lost rank must first be made exact."""

    def __init__(self, rows: Rows, solution: Solution, curve: Curve) -> None:
        self._curve, self._leverage = curve, squares(rows.x @ solution.basis)
        self._given, self.solution = rows, solution
        super().__init__(self._exact_for(np.arange(len(rows))), solution)

    def _exact_for(self, codes: Ints) -> Rows:
        x = self._curve.with_exact_rank(self._given.x, codes, self._leverage)
        return Rows(x, self._given.y + (x - self._given.x) @ self.solution.params)

    def _group_units(self, groups: Groups) -> GroupUnits:
        rows = self._exact_for(groups.codes).grouped(groups.codes)
        return GroupUnits(rows, self.solution, len(groups.labels))


@saved_as("NLSFit")
class NLSFit(Fit):
    """A fitted curve. It holds copies of the data, and works without f as far as it can.

    Attributes
    ----------
    fitted : the curve's value in every row
    jacobian : weighted, for the rows of positive weight
    widths, derivative_error : those of the `Curve` at the estimate
    at_bound : the parameters that are on a bound
    fixed_length : whether f works on the rows of the fit alone
    """

    offered = WORKING
    estimate_name = "least sq."
    model_name = "NLS"

    def __init__(self, model: CurveModel) -> None:
        self.model, data = model, model.data
        check_residual_df(len(data.counted), len(model.names))
        with np.errstate(all="ignore"):
            curve, found = full_fit(model)
            self.params, self.at_bound = found.params, found.at_bound
            self.widths, self.derivative_error = curve.widths, curve.error
            self.fitted = model.call(data.x, found.params)
            self.jacobian = self._sample(curve).jacobian(found.params)
            self.fixed_length = not takes_other_rows(model, found.params)
            cautions = function_cautions(model, found.params, self.fitted)
        super().__init__(found.params, self._solved())
        if found.at_bound.any():
            cautions.append(
                f"The estimate of {self.labels.naming(found.at_bound)} is on a bound. Standard "
                "errors, tests and intervals are only a rough guide there, and may be far too "
                "small. Widen the bounds, or write the parameter into f as a constant."
            )
        self.caution(*cautions)
        self.remark(*data.notes)

    def _sample(self, curve: Curve) -> Sample:
        return Sample(curve, self.model.data.y, np.sqrt(self.model.data.weights))

    @property
    def weighted_resid(self) -> Array:
        data = self.model.data
        return (data.y - self.fitted)[data.counted] * np.sqrt(data.weights[data.counted])

    @property
    def _rows(self) -> Rows:
        return Rows(self.jacobian, self.jacobian @ self.params + self.weighted_resid)

    def _solved(self) -> Solution:
        fit = replace(solve(self._rows), ssr=float(squares(self.weighted_resid)))
        if not self.at_bound.any() or fit.elimination is not None:
            return fit
        # On a bound the linearised fit would go further, and so have other residuals.
        refinement = fit.refinement
        if refinement is not None:
            refinement = refinement._replace(start=self.params, step=np.zeros(fit.rank))
        return replace(fit, params=self.params, refinement=refinement)

    def _tuned(self, x: Predictors | None = None) -> Curve:
        return replace(self.model.curve(x), widths=self.widths, error=self.derivative_error)

    def curve(self, x: Predictors | None = None) -> Curve:
        """The curve on the rows of the fit or on others, if f is still the function that it was."""
        rows = self.model.data.counted
        with np.errstate(all="ignore"):
            now = self.model.call(self.model.data.x, self.params)[rows]
        if not np.all(np.abs(now - self.fitted[rows]) <= _CHANGED * np.abs(now).max()):
            raise JackknifeError(
                "f no longer gives the fitted values. It is random, or something that it reads "
                "from outside has changed since the fit. Fit again."
            )
        return self._tuned(x)

    @property
    def labels(self) -> Labels:
        return Labels(self.model.names, pandas=self.model.data.index is not None)

    @property
    def counted(self) -> Ints | None:
        return None if self.model.data.weights.all() else self.model.data.counted

    @property
    def row_index(self) -> pd.Index:
        index = self.model.data.row_index
        return index if self.counted is None else index[self.counted]

    @property
    def origin(self) -> Origin:
        return self.model.data.origin

    @property
    def response_name(self) -> str:
        return str(self.model.data.y_name)

    def data_columns(self, coefficients: Sequence[int]) -> list[tuple[Any, Array]]:
        """A parameter of a curve has no column of its own, so tables show the predictors."""
        data = self.model.data
        numeric = [(name, own) for name, own in data.columns() if own.dtype.kind in "biuf"]
        shown = [*numeric[:_SHOWN], (data.y_name, data.y)]
        return [(name, own[data.counted].astype(float)) for name, own in shown]

    def regressor(self, name: str) -> Any:
        return dict(self.model.data.columns()).get(name)

    @cached_property
    def design(self) -> WorkingDesign:
        return _JacobianDesign(self._rows, self.solution, self._tuned())

    def working_rows(self, params: Array) -> Rows:
        sample = self._sample(self.curve())
        within = np.clip(params, self.model.lower, self.model.upper)
        with np.errstate(all="ignore"):
            # The curve may be undefined in the very rows that were deleted to reach `params`.
            x, resid = np.nan_to_num(sample.jacobian(within)), np.nan_to_num(sample.resid(within))
        return Rows(x, x @ within + resid)

    def review(self, method: Method, deletions: Deletions) -> Review:
        fit, held = self.solution, deletions.at_bound
        floor = _NEGLIGIBLE * fit.sigma + _NOISE * fit.rounding * fit.nobs**0.5
        cautions = (self._bound_caution(method, deletions, held),) if held else ()
        return Review(floor, cautions, _REMEDY if deletions.failures else "")

    def _bound_caution(self, method: Method, deletions: Deletions, units: list[int]) -> str:
        deleted = self.params + deletions.steps[units] @ self.solution.basis.T
        room = np.minimum(deleted - self.model.lower, self.model.upper - deleted).min(axis=0)
        reached = room <= _ON_BOUND * self.usual_errors()
        return (
            f"Without {self.naming(method)().units.naming(units)}, the refit reaches a bound "
            f"of {self.labels.naming(reached)}. The bound cuts those moves short, so the standard "
            "errors may be too small. Widen the bounds if the model allows it."
        )

    def refit_units(self, method: Method) -> Deletions:
        sample = self._sample(self.curve())
        return delete_units(
            CurveProblem(sample, self.params, self.at_bound, self.jacobian, self.solution),
            self.solution.estimable,
            None if method.groups is None else method.groups.codes,
            n_jobs=method.n_jobs,
            progress=method.progress,
        )

    def _saved_attributes(self) -> dict[str, Any]:
        model = vars(self.model) | {"data": dict(vars(self.model.data))}
        if not (survives_pickling(self.model.f) and survives_pickling(self.model.jac)):
            model |= {"f": None, "jac": None}
        return super()._saved_attributes() | {"model": model}

    def _restore(self, attributes: dict[str, Any]) -> None:
        model = attributes["model"] | {"data": CurveData(**attributes["model"]["data"])}
        super()._restore(attributes | {"model": CurveModel(**model)})
