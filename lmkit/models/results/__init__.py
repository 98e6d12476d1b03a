"""Results that are not fits: tests, confusion matrices, ROC curves, collinearity tables."""
