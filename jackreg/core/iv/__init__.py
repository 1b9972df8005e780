"""The arithmetic of two-stage least squares."""
