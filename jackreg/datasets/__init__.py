"""The two data sets of Hinkley (1977), Technometrics 19, 285-292."""

from importlib import resources

import pandas as pd

__all__ = ["enlarger", "miller"]


def _read(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(f"{name}.csv").open() as file:
        return pd.read_csv(file, dtype=float)


def miller() -> pd.DataFrame:
    """Load Miller's ten artificial points, which are bunched at one end of x.

    They are a small example of unbalanced data, from Hinkley's Table 2.2.

    Returns
    -------
    DataFrame
        Ten rows, with the regressor `x` and the response `y`.

    References
    ----------
    Hinkley (1977). Jackknifing in unbalanced situations.

    Examples
    --------
    >>> jackreg.datasets.miller().shape
    (10, 2)
    """
    return _read("miller")


def enlarger() -> pd.DataFrame:
    """Load Lincoln Moses' measurements of a photographic enlarger.

    They come from Hinkley's Table 5.1. The slope of `y` on `x` is the focal length of the lens.

    Returns
    -------
    DataFrame
        56 rows, in which `y` is a distance, and `x` is m + 1/m for the magnification m.

    References
    ----------
    Hinkley (1977). Jackknifing in unbalanced situations.

    Examples
    --------
    >>> jackreg.datasets.enlarger().shape
    (56, 2)
    """
    return _read("enlarger")
