"""The fitters of classes, each beside its result."""
