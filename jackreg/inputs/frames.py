"""Tables of other libraries, and mappings, as pandas frames."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jackreg.errors import JackknifeError


def polars_as_pandas(frame: Any) -> pd.DataFrame:
    """A Polars frame in pandas by way of NumPy, which needs no pyarrow."""
    return pd.DataFrame({column.name: column.to_numpy() for column in frame.get_columns()})


def to_pandas(data: Any) -> Any:
    """A Polars or Arrow table or column in pandas. Anything else is unchanged."""
    if not hasattr(type(data), "to_pandas"):
        return data
    try:
        return data.to_pandas()
    except ImportError:  # Polars converts through pyarrow, which it does not require.
        if hasattr(data, "get_columns"):
            return polars_as_pandas(data)
        return pd.Series(data.to_numpy(), name=data.name)


def split_matrices(data: Any) -> tuple[Any, dict[str, Any]]:
    """A mapping without its matrices, which no frame can hold, and those matrices."""
    if not isinstance(data, Mapping):
        return data, {}
    try:
        matrices = {name: values for name, values in data.items() if np.ndim(values) == 2}
    except ValueError as error:
        raise JackknifeError("data holds a matrix with rows of unequal length.") from error
    rest = {name: values for name, values in data.items() if name not in matrices}
    if matrices and not any(np.ndim(values) for values in rest.values()):
        first = next(iter(matrices.values()))
        index = first.index if isinstance(first, pd.DataFrame) else pd.RangeIndex(len(first))
        return pd.DataFrame(rest, index), matrices
    return rest, matrices
