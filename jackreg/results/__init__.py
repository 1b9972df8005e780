"""Labelled results and the shared estimate."""
