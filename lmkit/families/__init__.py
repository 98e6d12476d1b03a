"""Links and distributions, each with its domain."""
