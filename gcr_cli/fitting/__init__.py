"""From a model and its clusters to an estimate, a verdict on it, and its standard errors."""
