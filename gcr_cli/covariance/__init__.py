"""From pair covariates and their coefficients to correlation matrices."""
