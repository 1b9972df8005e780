"""Bootstrap resamples, and the jackknife after them."""
