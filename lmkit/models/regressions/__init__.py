"""The fitters of a numeric response, each beside its result."""
