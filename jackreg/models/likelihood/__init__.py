"""statsmodels' other models: counts, categories, mixed, GEE, Cox, quantile, and users' own."""
