"""What two-stage least squares adds to an engine: identification and the first stage."""
