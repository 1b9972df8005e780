"""Least squares, its deletions by rows and groups, their covariances, K and a, and influence."""
