"""Robust means of pseudo-values."""
