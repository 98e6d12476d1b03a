"""Penalised GLMs whose smoothing parameters are chosen from the data."""
