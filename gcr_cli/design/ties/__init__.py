"""Columns that other columns determine, as a visit does `post`: `tie` holds one, and `ties` those of a study."""
