"""Least squares with a penalty on the coefficients."""
