"""Weighted least squares: the small factor, its solution, and updates to it."""
