"""Makes statsmodels' linear models cheap to build: what is n x p in size waits until it is used."""

from typing import Any

import numpy as np
from statsmodels.base.data import ModelData
from statsmodels.base.model import Model
from statsmodels.regression import linear_model

from jackreg.compat.versions import SPEC, shallow_copy
from jackreg.core.arrays import Array
from jackreg.core.linear.least_squares import Solution, spans_constant
from jackreg.core.linear.precision import rounded_dependence
from jackreg.errors import JackknifeError
from jackreg.inputs.columns import to_pandas

#: A look at about this many rows rules out nearly every column that is not constant.
_GLANCE = 8


class Lean:
    """Mixed into OLS and WLS, ahead of statsmodels' class."""

    data: Any
    endog: Any
    exog: Any
    whiten: Any
    normalized_cov_params: Array

    def _handle_data(
        self, endog: Any, exog: Any, missing: str, hasconst: Any, **kwargs: Any
    ) -> Any:
        if missing == "none" and type(endog) is type(exog) is np.ndarray and len(kwargs) == 1:
            self.weights = kwargs["weights"]
            return ModelData(endog, exog, missing, hasconst)
        return Model._handle_data(self, endog, exog, missing, hasconst, **kwargs)

    def initialize(self) -> None:
        """Count the rows, and reset the rank and the degrees of freedom.

        The constructor calls this for statsmodels, so you do not need to.

        Examples
        --------
        >>> model = jackreg.ols("y ~ x", jackreg.datasets.miller())
        >>> model.initialize()
        >>> model.nobs
        10.0
        """
        self.nobs = float(len(self.endog))
        self._df_model: float | None = None
        self._df_resid: float | None = None
        self.rank: int | None = None

    @property
    def wendog(self) -> Any:
        """The response, with each row multiplied by the square root of its weight, if any."""
        if vars(self).get("wendog") is None and self.endog is not None:
            self.wendog = self.whiten(self.endog)
        return vars(self).get("wendog")

    @wendog.setter
    def wendog(self, value: Any) -> None:
        vars(self)["wendog"] = value

    @property
    def wexog(self) -> Any:
        """The design, with each row multiplied by the square root of its weight, if any."""
        if vars(self).get("wexog") is None and self.exog is not None:
            self.wexog = self.whiten(self.exog)
        return vars(self).get("wexog")

    @wexog.setter
    def wexog(self, value: Any) -> None:
        vars(self)["wexog"] = value

    @property
    def pinv_wexog(self) -> Any:
        """The pseudo-inverse of `wexog`, which is None until the model has been fitted."""
        basis = vars(self).get("_basis")
        if vars(self).get("pinv_wexog") is None and basis is not None and self.exog is not None:
            self.pinv_wexog = basis @ (self.wexog @ basis).T
        return vars(self).get("pinv_wexog")

    @pinv_wexog.setter
    def pinv_wexog(self, value: Any) -> None:
        vars(self)["pinv_wexog"] = value

    def fit_regularized(self, *args: Any, **kwargs: Any) -> Any:
        """Make statsmodels' penalised fit, which has no jackknife.

        Parameters
        ----------
        *args
            Passed to statsmodels' `fit_regularized`, whose first argument is `method`.
        **kwargs
            Passed on likewise. `alpha` is the weight of the penalty, and `L1_wt` is the share
            of it that is a lasso penalty, so that 0 gives ridge regression.

        Returns
        -------
        RegularizedResults
            The results of statsmodels, with the penalised estimate in `params`.

        See Also
        --------
        jackreg.jackknife_statistic : Jackknife any function of the data.

        Examples
        --------
        >>> model = jackreg.ols("y ~ x", jackreg.datasets.miller())
        >>> model.fit_regularized(alpha=0.1, L1_wt=0).params.round(2).tolist()
        [0.57, 1.08]
        """
        # statsmodels builds more models of this one's class, with arguments that ours refuse.
        is_ols = isinstance(self, linear_model.OLS)
        stock = shallow_copy(self, linear_model.OLS if is_ols else linear_model.WLS)
        stock.wendog, stock.wexog = self.wendog, self.wexog
        return stock.fit_regularized(*args, **kwargs)

    @staticmethod
    def _refuse_unknown(kwargs: dict[str, Any]) -> None:
        """statsmodels would store an unknown argument and ignore it."""
        if kwargs and (unknown := sorted(kwargs.keys() - {"missing_idx", "formula", SPEC})):
            raise JackknifeError(
                f"The model takes no argument {unknown[0]!r}. Options of the covariance, such as "
                "groups, go to fit(), as keywords or in cov_kwds."
            )

    def _make_rank_exact(self) -> None:
        """Columns that are dependent but for the rounding of float32 become exactly so."""
        if (dependence := rounded_dependence(self.exog)) is not None:
            self.exog = self.exog.copy()
            dependence.make_exact(self.exog)

    def _find_constant(self, hasconst: bool | None) -> None:
        """statsmodels' rule, without its passes over every column and its two SVDs."""
        x, position = self.exog, None
        if hasconst is not False and x.size and not np.count_nonzero(x[:, 0] != 1):
            hasconst, position = True, 0
        elif hasconst is not False and x.size:
            first = x[0].tolist()
            alike = (x[:: max(len(x) // _GLANCE, 1)] == x[0]).all(axis=0).tolist()
            candidates = [j for j, same in enumerate(alike) if same and first[j] != 0]
            for j in sorted(candidates, key=lambda j: first[j] != 1):
                if (x[:, j] == first[j]).all():
                    position = j
                    break
            hasconst = hasconst or position is not None or spans_constant(x)
        self.data.const_idx = position
        self.k_constant = self.data.k_constant = int(bool(hasconst))

    def _stock_results(self, solution: Solution, **covariance: Any) -> Any:
        """What statsmodels' fit would leave on the model and return, from our solution."""
        if options := covariance.get("cov_kwds"):
            covariance["cov_kwds"] = {name: to_pandas(value) for name, value in options.items()}
        # An earlier fit may have seen other values in the same arrays.
        vars(self).update(wendog=None, wexog=None, pinv_wexog=None)
        self._basis, self.rank = solution.basis, solution.rank
        self.normalized_cov_params = np.dot(solution.basis, solution.basis.T)
        is_ols = isinstance(self, linear_model.OLS)
        stock = linear_model.OLSResults if is_ols else linear_model.RegressionResults
        results = stock(self, solution.params.copy(), self.normalized_cov_params, **covariance)
        results._cache["nobs"] = self.nobs  # statsmodels would count the rows of wexog.
        return results
