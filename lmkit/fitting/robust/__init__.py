"""M-estimates, and maximum likelihood under heavy-tailed errors."""
