"""Means, effects, contrasts and correlations: the averages that a fit implies."""
