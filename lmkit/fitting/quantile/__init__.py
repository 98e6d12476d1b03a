"""Quantile regression, as a linear program."""
