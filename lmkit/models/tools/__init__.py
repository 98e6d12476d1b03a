"""Functions that compare, choose, check and combine fits."""
