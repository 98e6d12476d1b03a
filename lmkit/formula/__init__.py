"""From the text of a formula to its terms, and the interpreter of their expressions."""
