"""Factorizations, solvers and refinement on plain arrays."""

__all__: list[str] = []
