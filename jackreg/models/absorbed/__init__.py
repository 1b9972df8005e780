"""Absorbed fixed effects: the argument `absorb`."""
