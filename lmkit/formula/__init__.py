"""From the text of a formula to terms, a design, and row blocks made on demand."""
