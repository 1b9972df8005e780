"""Least squares on a Dask frame."""
