"""Arrays and labels in, figures out. These modules load matplotlib, so import them when used."""
