# Heritability from twins: the ACE model
# Data: made up by studies/families.py
data: ../data/twins.csv
estimator: likelihood
family: gaussian
cluster: pair
mean: bmi ~ age
pairs:
  rel: ifelse(zygosity == "MZ", 1, 0.5)
correlation: ~ 1 + rel
transform: identity
