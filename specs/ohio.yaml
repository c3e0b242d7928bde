# Children's wheeze at four ages, by GEE
# Data: the Six Cities study, from the R package geepack (GPL >= 3)
data: ../data/ohio.csv
estimator: gee
family: binomial
cluster: id
time: age
mean: resp ~ age * smoke
correlation: ar1
