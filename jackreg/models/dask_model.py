"""OLS and WLS on a Dask DataFrame."""

from typing import Any, Unpack

from jackreg.aliases import ColumnLike, Options
from jackreg.analysis.kinds.dask_fit import DaskAnalysis, not_on_dask
from jackreg.core.linear.least_squares import solve
from jackreg.errors import JackknifeError, check_choice, import_extra
from jackreg.inputs.dask.partition_formula import learn_partitions
from jackreg.inputs.dask.partitions import WEIGHTS, Partitions, Reader, with_column
from jackreg.inputs.formula.design_matrices import Formula
from jackreg.inputs.options import BALANCED, merged
from jackreg.inputs.spelling import explaining_names
from jackreg.results.partitioned import DaskResults


class DaskModel:
    """A linear model of a Dask frame, as `ols` and `wls` return it."""

    def __init__(
        self,
        formula: str,
        data: Any,
        names: dict[str, Any],
        *,
        weights: ColumnLike | None = None,
        missing: str = "drop",
        **others: Any,
    ) -> None:
        if not isinstance(data, import_extra("dask.dataframe", "dask").DataFrame):
            raise JackknifeError(f"data is a Dask {type(data).__name__}. Give a Dask DataFrame.")
        for name, value in others.items():
            if value is not None:
                raise not_on_dask(f"The argument {name}")
        check_choice("missing", missing, ("drop", "raise", "none"))
        with explaining_names(formula, data.columns):
            parsed = Formula(formula, {k: v for k, v in names.items() if k not in data.columns})
            learn_partitions(parsed, data)
        if not parsed.infos[0].column_names:
            raise not_on_dask("A formula with no response")
        self.formula = formula
        self._title = f"{'OLS' if weights is None else 'WLS'} Regression Results"
        if isinstance(weights, int | float):
            data = data.assign(**{WEIGHTS: weights})
        elif weights is not None:
            data = with_column(data, weights, "weights", WEIGHTS)
        self._source = Partitions(data, Reader(parsed, missing))

    def fit(
        self,
        *,
        cov_type: str = BALANCED,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **options: Unpack[Options],
    ) -> DaskResults:
        """Fit on the current Dask scheduler, with any of the delete-one jackknives.

        `groups` in `cov_kwds` is a column name or a Dask Series, and may span partitions.
        """
        if use_t is not None and not use_t:
            raise not_on_dask("use_t=False")
        names = self._source.reader.formula.infos[1].column_names
        analysis = DaskAnalysis(self._source, solve(self._source), names)
        analysis.activate(analysis.choose(cov_type, merged(cov_kwds, options)))
        return DaskResults(analysis, self._title)

    def design_report(self, variances: ColumnLike | None = None) -> Any:
        """Not offered on Dask."""
        raise not_on_dask("design_report")
