"""statsmodels' iterative models as problems that the core can refit."""
