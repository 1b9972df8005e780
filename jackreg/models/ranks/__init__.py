"""Rank estimates of location and shift, and rank regression."""
