"""GEE for 0/1 responses whose association is a pairwise odds ratio: alternating logistic regressions."""
