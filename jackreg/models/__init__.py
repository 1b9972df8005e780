"""The models and the public functions."""
