"""A linear model that holds absorbed factors beside its slopes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jackreg.core.arrays import Array, Ints
from jackreg.errors import JackknifeError
from jackreg.inputs.absorb import Factors, read_factors
from jackreg.inputs.alignment import Origin, Stage
from jackreg.inputs.labels import CONSTANT_NAMES
from jackreg.loader import saved_as
from jackreg.statsmodels_adapter import members
from jackreg.statsmodels_adapter.formula_data import FormulaData

WITH_ABSORB = "with absorb="
WITH_DUMMIES = "To use it, put the effects in the formula as C(name), which builds their dummies."


def not_offered(member: str) -> JackknifeError:
    return members.not_offered(member, WITH_ABSORB, WITH_DUMMIES)


@saved_as("SlopesData")
class SlopesData(FormulaData):
    """A formula's data without the intercept, which the effects include."""

    @property
    def model_spec(self) -> Any:
        design = self._parsed.infos.design
        return design.subset([name for name in design.term_names if name != "Intercept"])

    design_info = model_spec

    def __deepcopy__(self, memo: dict[int, Any]) -> FormulaData:
        copy = super().__deepcopy__(memo)
        copy.__class__ = SlopesData
        return copy


def _constant_position(exog: Any) -> int | None:
    """The column of ones that stands for the intercept, if there is one."""
    if exog.ndim == 1:
        return None
    named = isinstance(exog, pd.DataFrame)
    for j in range(exog.shape[1]):
        if named and exog.columns[j] not in CONSTANT_NAMES:
            continue
        if np.all(np.asarray(exog.iloc[:, j] if named else exog[:, j]) == 1):
            return j
    return None


def without_column(exog: Any, position: int | None) -> Any:
    """A copy, which the user's later changes cannot reach."""
    if position is None:
        return exog.copy()
    kept = np.delete(np.arange(exog.shape[1]), position)
    return exog.iloc[:, kept].copy() if isinstance(exog, pd.DataFrame) else exog[:, kept]


class AbsorbedArrays(NamedTuple):
    """The arrays of a model with absorbed effects, and where `exog` had its constant."""

    endog: Any
    exog: Any
    factors: Factors
    constant_column: int | None

    @classmethod
    def of(cls, endog: Any, exog: Any, absorb: Any, missing: str) -> "AbsorbedArrays":
        if isinstance(absorb, Factors):  # A formula has read them, and has made new arrays.
            return cls(endog, exog, absorb, None)
        index = getattr(exog, "index", getattr(endog, "index", None))
        factors = read_factors(absorb, Origin([Stage(len(exog), index, None)]))
        endog, position = endog.copy(), _constant_position(exog)
        # statsmodels then drops these rows with the other incomplete ones.
        endog[factors.absent(missing, index)] = np.nan
        if position is not None and exog.shape[1] == 1:
            raise JackknifeError("With absorb=, exog needs a regressor other than the constant.")
        return cls(endog, without_column(exog, position), factors, position)


@members.decided(
    members.Members(
        refused={
            "predict()": "The model knows no effects. Use the predict of its results.",
            """design_report() fit_regularized() get_distribution() hessian() loglike()
            score()""": WITH_DUMMIES,
        },
        where=WITH_ABSORB,
    )
)
class Absorbing:
    """Mixed into OLS and WLS. Their `exog` has the slopes' columns alone.

    Attributes
    ----------
    absorb_codes, absorb_levels : the fields of `Factors`
    absorb_names : what `absorb` was given as, if that was names of columns
    constant_column : where the user's `exog` had a constant, which was left out
    """

    absorb_codes: dict[str, Ints] | None
    absorb_levels: dict[str, pd.Index]
    absorb_names: list[str] | None = None
    constant_column: int | None = None
    data: Any
    exog: Array
    _data_attr: list[str]

    def _hold(self, arrays: AbsorbedArrays) -> None:
        factors = arrays.factors
        if len(dropped := getattr(self.data, "missing_row_idx", ())):
            factors = factors.take(np.delete(np.arange(len(arrays.endog)), dropped))
        factors.check_size()
        self.absorb_codes, self.absorb_levels = factors
        self.constant_column = arrays.constant_column
        self._data_attr.append("absorb_codes")
        # The model has a constant, for R-squared. Its exog has none, so the F test is of all of it.
        self.k_constant, self.data.k_constant, self.data.const_idx = 1, 0, None

    def remember_names(self, absorb: Any) -> None:
        """Keep what `absorb` was, if it names the factors, to find them again in new data."""
        names = [absorb] if isinstance(absorb, str) else absorb
        named = isinstance(names, list | tuple) and len(names) == len(self.absorb_levels)
        if named and all(isinstance(name, str) for name in names):
            self.absorb_names = list(names)
