"""Arrays and labels in, figures out. Its modules load matplotlib, so import them when used."""
