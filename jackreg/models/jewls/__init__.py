"""Replicated experiments with unequal variances: `jackreg.jewls`."""
