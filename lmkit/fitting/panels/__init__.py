"""Fits with absorbed effects or instruments."""
