"""The fitters, and the results that join estimates to labels and reports."""
