"""The refits of generalised linear models."""
