"""Join a formula to rows that are not in memory."""
