"""Pair covariates that are found by the ids of two rows: in a pedigree, or in the file of `pair_data`."""
