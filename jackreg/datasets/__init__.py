"""The two data sets of Hinkley (1977), Technometrics 19, 285-292."""

from importlib import resources

import pandas as pd

__all__ = ["enlarger", "miller"]


def _read(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(f"{name}.csv").open() as file:
        return pd.read_csv(file, dtype=float)


def miller() -> pd.DataFrame:
    """Miller's ten artificial points, bunched at one end of x (Hinkley's Table 2.2).

    Examples
    --------
    >>> jackreg.datasets.miller().shape
    (10, 2)
    """
    return _read("miller")


def enlarger() -> pd.DataFrame:
    """Lincoln Moses' 56 measurements of a photographic enlarger (Hinkley's Table 5.1).

    ``y`` is a distance, and ``x`` is m + 1/m for the magnification m. The slope is the
    focal length of the lens.

    Examples
    --------
    >>> jackreg.datasets.enlarger().shape
    (56, 2)
    """
    return _read("enlarger")
