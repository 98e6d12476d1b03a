"""Mixed models: the cross-products of the rows, their elimination, and the criteria."""
