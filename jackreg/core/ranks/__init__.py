"""Rank estimates of location, and rank regression."""
