# Overdispersed tick counts: chicks within broods within locations
# Data: Elston et al., from the R package lme4 (GPL >= 2)
data: ../data/grouseticks.csv
estimator: pseudo-likelihood
family: poisson
cluster: location
mean: ticks ~ C(year) + height
pairs:
  same_brood: same(brood)
correlation: ~ 1 + same_brood
