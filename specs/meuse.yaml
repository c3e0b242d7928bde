# Zinc in the soil by the river Meuse: a spatial model
# Data: van Rijn and Rikken, from the R package sp (GPL >= 2)
data: ../data/meuse.csv
estimator: likelihood
family: gaussian
cluster: 1
mean: log(zinc) ~ sqrt(dist)
pairs:
  d: distance(x, y)
correlation: ~ 0 + exponential(d)
