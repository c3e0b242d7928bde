# Salamander counts with many zeros
# Data: Price et al., from the R package glmmTMB (AGPL 3)
data: ../data/salamanders.csv
estimator: copula
family: zinb
cluster: site
mean: count ~ mined + spp
zero: ~ mined
pairs:
  same_species: same(spp)
correlation: ~ 1 + same_species
# 23 sites are too few for the plain sandwich; for a paper, add: std_errors: jackknife
