"""Ordinary and weighted least squares: `jackreg.ols`, `wls`, `OLS` and `WLS`."""
