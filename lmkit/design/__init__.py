"""From terms to the columns of the model matrix, and to blocks of its rows."""
