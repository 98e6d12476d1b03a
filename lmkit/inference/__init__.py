"""Tests, covariances and influence measures: estimates in, plain numbers out."""
