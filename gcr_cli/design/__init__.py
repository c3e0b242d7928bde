"""A Spec and a table to matrices, cluster batches and pair covariates."""
