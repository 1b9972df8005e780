"""Whether a Dask Series can be matched to the rows of a Dask frame."""

from typing import Any

from jackreg.errors import JackknifeError, import_extra


def check_alignment(frame: Any, values: Any, name: str) -> None:
    """Refuse a Series with a label for each row beside a frame whose labels repeat.

    Dask would match them by label, and use some values twice. A Series that is computed from the
    frame costs no pass over the data.
    """
    expressions = import_extra("dask.dataframe.dask_expr._expr", "dask")
    if expressions.are_co_aligned(frame.expr, values.expr):
        return
    rows, labels, count, own_labels = import_extra("dask", "dask").compute(
        frame.index.size, frame.index.nunique(), values.size, values.index.nunique()
    )
    if labels < rows <= count == own_labels:
        raise JackknifeError(
            f"The data's index repeats labels, and {name} has another index, so its values could "
            "be matched by label or by position. Make it a column of the data before their index "
            "is repeated, and give its name."
        )
