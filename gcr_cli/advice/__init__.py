"""Checks of a fit, and the changes of its spec that are offered as remedies."""
