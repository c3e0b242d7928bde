"""GEE with inverse probability weights, from a logit model of the dropout hazard."""
