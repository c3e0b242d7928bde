"""Which rows of a table a model uses, in which order, and with which weights."""
