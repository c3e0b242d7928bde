"""Measurements of what a fit leaves: residuals, subgroups of pairs, variances and influence."""
