"""Results whose formula patsy has read, although statsmodels may be set to use formulaic."""

from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.data import PandasData

from jackreg.compat import versions
from jackreg.compat.new_data import formula_design
from jackreg.compat.overrides import LinearOverrides
from jackreg.errors import JackknifeError
from jackreg.inputs.columns import as_frame


def new_frame(exog: Any) -> pd.DataFrame:
    """New data as a frame. A Series, or a dict of single values, is one row."""
    frame = exog.to_frame().T.infer_objects() if isinstance(exog, pd.Series) else exog
    if isinstance(frame, dict) and all(np.ndim(each) == 0 for each in frame.values()):
        frame = {name: [value] for name, value in frame.items()}
    return as_frame(frame)


class PatsyTerms(LinearOverrides):
    """Formulas with `absorb` or instruments are always patsy's, which formulaic cannot read."""

    def _foreign_spec(self) -> Any:
        """The description of the design, if statsmodels would hand it to the wrong engine."""
        spec = None if versions.uses_patsy() else getattr(self.model.data, versions.SPEC, None)
        return spec if isinstance(spec, patsy.DesignInfo) else None

    def _transform_predict_exog(self, exog: Any, transform: bool = True) -> tuple[Any, Any]:
        if exog is None or not transform or self._foreign_spec() is None:
            return super()._transform_predict_exog(exog, transform)
        frame = new_frame(exog)
        return formula_design(self.model, frame)[0], frame.index

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        if exog is not None and transform and self._foreign_spec() is not None:
            frame = new_frame(exog)
            design, complete = formula_design(self.model, frame)
            exog, transform = pd.DataFrame(design[complete], frame.index[complete]), False
        return self._predict(exog, transform, *args, **kwargs)

    def wald_test_terms(
        self, skip_single: bool = False, extra_constraints: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        if (spec := self._foreign_spec()) is None:
            return super().wald_test_terms(skip_single, extra_constraints, *args, **kwargs)
        identity = np.eye(len(self.params))
        terms = [(name, identity[span]) for name, span in spec.term_name_slices.items()]
        terms = [(name, rows) for name, rows in terms if len(rows) > 1 or not skip_single]
        # Without a formula statsmodels finds no terms of its own, and tests those that it is given.
        plain = versions.shallow_copy(self)
        plain.model = versions.copy_model(self.model)
        plain.model.data.__class__ = PandasData
        return plain.wald_test_terms(True, terms + (extra_constraints or []), *args, **kwargs)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        if self._foreign_spec() is not None:
            raise JackknifeError(
                "t_test_pairwise needs patsy for this fit. Set "
                "statsmodels.formula.options.formula_engine = 'patsy', or use t_test."
            )
        return super().t_test_pairwise(*args, **kwargs)
