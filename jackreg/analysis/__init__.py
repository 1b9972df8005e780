"""From a fit to its deletions and covariances."""
