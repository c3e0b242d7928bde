# Seizure counts as bivariate Poisson pairs, which warns of overdispersion
# Data: Thall and Vail, from the R package MASS (GPL 2 or 3)
data: ../data/thall_vail.csv
estimator: bivariate-poisson
parameterization: marginal
family: poisson
cluster: subject
mean: y ~ trt + period
correlation: ~ 1
