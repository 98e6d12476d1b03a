"""What each plot of a fit shows. `output.figures` draws it."""
