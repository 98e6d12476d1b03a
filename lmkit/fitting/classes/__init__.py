"""The multinomial logit, and discriminant analysis."""
