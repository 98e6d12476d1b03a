"""The base classes of results, and the steps that the fitters share."""
