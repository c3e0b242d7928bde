# Seizure counts with negative binomial margins
# Data: Thall and Vail, from the R package MASS (GPL 2 or 3)
data: ../data/thall_vail.csv
estimator: copula
transform: hyperspherical
family: negative-binomial
cluster: subject
time: period
mean: y ~ trt + lbase + lage
pairs:
  gap: lag(period)
correlation: ~ 1 + gap
