"""Two-stage least squares, and its deletions of both stages."""
