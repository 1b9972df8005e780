"""The estimators that fix their own deletions, each from checked input to an `Outcome`."""
