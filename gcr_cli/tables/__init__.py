"""Files to typed columns, and text safely back to files."""
