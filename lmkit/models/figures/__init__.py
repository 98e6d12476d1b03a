"""Take from a fit the plain data that lmkit.plots draws."""
