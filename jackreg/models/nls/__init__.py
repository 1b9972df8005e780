"""Non-linear least squares: `jackreg.NLS`."""
