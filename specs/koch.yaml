# An ordinal response on four days
# Data: Koch et al., from the R package geepack (GPL >= 3)
data: ../data/koch.csv
estimator: copula
family: ordinal
cluster: id
time: day
mean: y ~ trt + day
correlation: exchangeable
