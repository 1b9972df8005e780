"""Absorbed effects: a regression with a dummy for each level, without building the dummies."""
