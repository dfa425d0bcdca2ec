"""Special functions, entry by entry."""
