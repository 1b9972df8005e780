"""Generalised linear models, with Logit, Probit and Poisson."""
