"""Tables and files as typed columns, and the fold that runs over their blocks."""
