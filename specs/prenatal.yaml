# Modern prenatal care: births within mothers within communities
# Data: Pebley, Goldman and Rodríguez, from the R package mlmRev (GPL >= 2)
data: ../data/prenatal.csv
estimator: pseudo-likelihood
family: binomial
cluster: community
mean: prenat ~ childAge + motherAge + birthOrd + indig + momEd + husEd + husEmpl + toilet + TV + pcInd81 + ssDist
levels:
  prenat: [Traditional, Modern]
  TV: [daily, None, not daily]
pairs:
  same_mother: same(mom)
correlation: ~ 1 + same_mother
