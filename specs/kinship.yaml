# Heritability from a file of pairs
# Data: made up by studies/families.py
data: ../data/families.csv
estimator: likelihood
family: gaussian
cluster: family
mean: height ~ sex
pair_data: {file: ../data/families_kinship.csv, ids: [ID1, ID2], match: id, default: 0}
pairs:
  rel: 2 * Kinship
correlation: ~ 0 + rel
transform: identity
