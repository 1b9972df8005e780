"""What two-stage least squares adds to an analysis: identification and the first stage."""
