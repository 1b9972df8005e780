"""Dask frames as sources of rows."""
