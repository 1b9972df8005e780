"""Jackknife inference for statsmodels."""

from jackreg import datasets, moved
from jackreg.errors import JackknifeError, JackknifeWarning
from jackreg.models.existing import cov_jackknife, jackknife
from jackreg.models.formulas import ols, wls
from jackreg.models.linear import OLS, WLS
from jackreg.models.rank import rank_regression
from jackreg.models.rank_estimates import contrast, hodges_lehmann, r_estimate
from jackreg.models.replicated import JEWLS, jewls
from jackreg.models.resampling import jackknife_after_bootstrap, jackknife_statistic

__version__ = "0.1.0"

moved.forward_old_paths()

__all__ = [
    "JEWLS",
    "OLS",
    "WLS",
    "JackknifeError",
    "JackknifeWarning",
    "contrast",
    "cov_jackknife",
    "datasets",
    "hodges_lehmann",
    "jackknife",
    "jackknife_after_bootstrap",
    "jackknife_statistic",
    "jewls",
    "ols",
    "r_estimate",
    "rank_regression",
    "wls",
]
