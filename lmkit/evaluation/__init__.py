"""How well a model does: its classes, its error on other rows, and beside other models."""
