# Heritability from pedigrees
# Data: made up by studies/families.py
data: ../data/families.csv
estimator: likelihood
family: gaussian
cluster: family
mean: height ~ sex
pairs:
  rel: relatedness(id, father, mother)
correlation: ~ 0 + rel
transform: identity
