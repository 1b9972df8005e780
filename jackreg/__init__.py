"""Jackknife inference for statsmodels."""

from jackreg import datasets
from jackreg.errors import JackknifeError, JackknifeWarning
from jackreg.models.existing import cov_jackknife, jackknife
from jackreg.models.formulas import ols, wls
from jackreg.models.linear import OLS, WLS

__version__ = "0.1.0"

__all__ = [
    "OLS",
    "WLS",
    "JackknifeError",
    "JackknifeWarning",
    "cov_jackknife",
    "datasets",
    "jackknife",
    "ols",
    "wls",
]
