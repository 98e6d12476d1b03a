"""Factors whose effects are solved for without a column for each level."""
