"""Refits of any smooth likelihood or estimating equations, and of quantile regression."""
