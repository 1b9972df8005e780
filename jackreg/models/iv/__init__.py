"""Instrumental variables: `jackreg.iv`."""
