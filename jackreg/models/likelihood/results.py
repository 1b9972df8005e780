"""The results of any model, with the members that must follow the jackknife.

Each class is made on demand from statsmodels' own, or from the user's. A pickle names that class.
"""

from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.discrete.discrete_model import MultinomialResults
from statsmodels.duration.hazard_regression import PHRegResults
from statsmodels.genmod.generalized_estimating_equations import GEEResults
from statsmodels.iolib import summary2
from statsmodels.regression.mixed_linear_model import MixedLMResults
from statsmodels.regression.quantile_regression import QuantRegResults

from jackreg import loader
from jackreg.compat.members import with_refusals
from jackreg.compat.overrides import LinearOverrides, Overrides, PredictingOverrides
from jackreg.compat.versions import SPEC
from jackreg.core.arrays import Array
from jackreg.core.distribution import Delta
from jackreg.loader import saved_as
from jackreg.models.likelihood import recipes

if TYPE_CHECKING:
    from jackreg.engine.jackknife import Engine
    from jackreg.models.likelihood.fit import LikelihoodFit


class GeneralOverrides(Overrides):
    """Serves every model. `_labelling` says how its own wrapper labelled each attribute."""

    _engine: "Engine[LikelihoodFit]"
    _labelling: dict[str, Any] = LikelihoodResultsWrapper._wrap_attrs

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        state = dict(vars(self))
        if isinstance(settings := state.get("mle_settings"), dict):
            state["mle_settings"] = {k: None if callable(v) else v for k, v in settings.items()}
        return loader.blank, ("LikelihoodResults", type(self).__bases__[-1]), state

    def _finish_copy(self, stock: Any) -> None:
        make_independent(stock)

    def _slopes(self) -> Array:
        return np.eye(self._flat.size)[recipes.slopes(self.model)]

    def _summary2(
        self,
        yname: Any = None,
        xname: Any = None,
        title: Any = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """For the results to which statsmodels gives none."""
        result = summary2.Summary()
        result.add_base(self, alpha, float_format, title, xname, yname)
        return result


class _Multinomial(GeneralOverrides):
    """`params` has a column for each category but the first, and the covariance lists them so."""

    def _hypothesis_names(self) -> list[Any]:
        return [f"y{category}_{name}" for category, name in self.model.data.cov_names]

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> Any:
        return super().conf_int(alpha, cols).reshape(self.params.shape[1], -1, 2)


class _GEE(GeneralOverrides):
    def _default_covariance(self) -> dict[str, Any]:
        if self.cov_robust_bc is None:
            return {"cov_type": "robust", "cov_params_default": self.cov_robust}
        return {"cov_type": "bias_reduced", "cov_params_default": self.cov_robust_bc}

    def conf_int(self, alpha: float = 0.05, cols: Any = None, cov_type: str | None = None) -> Any:
        """The jackknife's, unless one of statsmodels' types is named."""
        if cov_type in (None, self.cov_type):
            return super().conf_int(alpha, cols)
        limits = self._stock().conf_int(alpha, cov_type=cov_type)
        return limits if cols is None else limits[cols]

    def summary2(
        self,
        yname: Any = None,
        xname: Any = None,
        title: Any = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """The one that statsmodels inherits from GLM reports likelihoods, which a GEE lacks."""
        model, result = self.model, summary2.Summary()
        heading = {
            "Model:": type(model).__name__,
            "Dependent Variable:": yname or model.endog_names,
            "Family:": type(model.family).__name__,
            "Dependence structure:": type(model.cov_struct).__name__,
            "No. Observations:": str(model.nobs),
            "No. clusters:": str(model.num_group),
        }
        result.add_dict(heading)
        table = summary2.summary_params(self, xname=xname, alpha=alpha, use_t=self.use_t)
        result.add_df(table, float_format=float_format)
        result.add_title(title, self)
        return result

    def standard_errors(self, cov_type: str | None = None) -> Array:
        """The jackknife's, unless one of statsmodels' types is named."""
        if self._distribution is not None and cov_type in (None, self.cov_type):
            return np.array(self.bse)
        return np.asarray(self._stock().standard_errors(cov_type or "robust"))


class _Quantile(GeneralOverrides):
    fvalue, f_pvalue = LinearOverrides.fvalue, LinearOverrides.f_pvalue


class _Hazard(GeneralOverrides):
    _summary_is_second_form = True

    @property
    def standard_errors(self) -> Array:
        return np.sqrt(np.diag(self.cov_params()))

    def predict(
        self,
        endog: Any = None,
        exog: Any = None,
        strata: Any = None,
        offset: Any = None,
        transform: bool = True,
        pred_type: str = "lhr",
    ) -> Any:
        """statsmodels' predict. Log hazard ratios get the jackknife's standard errors."""
        result = super().predict(endog, exog, strata, offset, transform, pred_type)
        if result.standard_errors is not None and (distribution := self._distribution) is not None:
            x = (
                self.model.exog
                if exog is None
                else self._transform_predict_exog(exog, transform)[0]
            )
            result.standard_errors = Delta.of_contrasts(distribution, np.asarray(x, float)).errors()
        return result

    def summary2(self, *args: Any, **kwargs: Any) -> Any:
        """statsmodels' `summary`, less what that says of the clusters of its own covariance."""
        stock = self.summary(*args, **kwargs)
        stock.extra_txt = [text for text in stock.extra_txt if "within groups" not in text]
        if not self.use_t:
            stock.tables[1] = stock.tables[1].rename(columns={"t": "z", "P>|t|": "P>|z|"})
        return stock


class _Mixed(GeneralOverrides):
    """`params` holds the variances as multiples of `scale`, and `cov_re` and `vcomp` do not."""

    _summary_is_second_form = True

    @property
    def bse_fe(self) -> Array:
        return np.array(self.bse[: self.k_fe])

    @property
    def bse_re(self) -> Array:
        """The standard errors of `cov_re` and `vcomp`, for which the scale is deleted too."""
        return np.array(self._engine.fit.scaled_errors)[self.k_fe :]

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """As in statsmodels, a matrix may have a column for each fixed effect alone."""
        if isinstance(cov_p, bool):  # That is the second argument of statsmodels' own.
            cov_p, use_t = None, cov_p
        if isinstance(r_matrix, np.ndarray) and r_matrix.shape[-1] == self.k_fe:
            r_matrix = np.atleast_2d(r_matrix) @ np.eye(self.k_fe, len(self.params))
        return super().t_test(r_matrix, cov_p, use_t)

    def summary2(
        self,
        yname: Any = None,
        xname: Any = None,
        title: Any = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """statsmodels' `summary`, whose table would compute its own tests from the normal law."""
        result = self.summary(yname=yname, title=title, alpha=alpha)
        table = summary2.summary_params(self, xname=xname, alpha=alpha, use_t=self.use_t)
        table.iloc[self.k_fe :, 0] *= self.scale
        table.iloc[self.k_fe :, 1] = self.bse_re
        texts = table.map(lambda value: float_format % value)
        texts.iloc[self.k_fe :, 2:] = ""
        result.tables[1] = pd.DataFrame(texts)
        return result


_SPECIAL = {
    MultinomialResults: _Multinomial,
    GEEResults: _GEE,
    QuantRegResults: _Quantile,
    PHRegResults: _Hazard,
    MixedLMResults: _Mixed,
}


@cache
def results_class(stock: type) -> type:
    """The subclass of a results class that follows the jackknife."""
    mixin = next(
        (own for base, own in _SPECIAL.items() if issubclass(stock, base)), GeneralOverrides
    )
    members: dict[str, Any] = {"__module__": __name__, "__doc__": stock.__doc__}
    if hasattr(stock, "get_prediction"):
        members["get_prediction"] = PredictingOverrides.get_prediction
    if not (hasattr(stock, "summary2") or hasattr(mixin, "summary2")):
        members["summary2"] = mixin._summary2
    return with_refusals(type(stock.__name__, (mixin, stock), members))


def blank_results(stock: type) -> Any:
    return object.__new__(results_class(stock))


loader.MAKERS["LikelihoodResults"] = blank_results


# A copy of a fit that shares only its arrays with the user's, and that can be saved.

#: What statsmodels was told, and did not compute. Any other cached value may use the covariance.
_SET_BY_HAND = ("llnull", "scale")


@saved_as("AbsoluteDistance")
class _AbsoluteDistance:
    """The default of Autoregressive, which statsmodels writes in a form that cannot be pickled."""

    __name__ = "absolute_distance"

    def __call__(self, first: Any, second: Any) -> Any:
        return np.abs(first - second).sum()


absolute_distance = _AbsoluteDistance()


def make_independent(stock: Any) -> None:
    """Finish a shallow copy of some results, whose model has been copied already."""
    model, state = stock.model, vars(stock.model)
    stock._cache = {k: v for k, v in stock._cache.items() if k in _SET_BY_HAND}
    recipes.name_parameters(stock)
    if hasattr(model, "_n_groups") and hasattr(stock, "_group_stats"):
        stock.n_groups = model._n_groups
    if "reml" in vars(stock):
        model.reml, model.cov_pen, model._freepat = stock.reml, None, stock.freepat
    if hasattr(model.data, SPEC):
        state.pop(SPEC, None)  # A second reference, which would stop the model being pickled.
    for holder in (state, vars(model.data)):
        for name, value in holder.items():
            if isinstance(value, patsy.DesignMatrix):
                holder[name] = np.asarray(value)
    if "_endog_grp" in state:
        model._endog_grp = [np.asarray(each) for each in model._endog_grp]
    if "cov_struct" in state:
        structure = stock.cov_struct = model.cov_struct
        if getattr(getattr(structure, "dist_func", None), "__module__", "").startswith(
            "statsmodels"
        ):
            structure.dist_func = absolute_distance
