"""Marginal means: a `question` says which, `estimates` gives them for one fit, and `rows` adds their uncertainty."""
