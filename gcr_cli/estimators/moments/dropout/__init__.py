"""GEE weighted by the inverse chance of staying, with a logit model for leaving."""
