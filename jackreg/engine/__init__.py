"""From a fit to its deletions and covariances. Start with `fit` and `jackknife`."""
