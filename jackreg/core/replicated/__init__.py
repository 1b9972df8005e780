"""Estimated weighted least squares on replicated cells."""
