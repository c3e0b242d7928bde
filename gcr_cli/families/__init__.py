"""Links, variance functions and distributions."""
