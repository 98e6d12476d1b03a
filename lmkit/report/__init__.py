"""The report: one HTML page of checks, tables and plots."""
