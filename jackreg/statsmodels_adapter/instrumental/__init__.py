"""Two-stage least squares as a statsmodels model and results."""
