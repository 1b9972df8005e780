"""The arithmetic of non-linear least squares."""
