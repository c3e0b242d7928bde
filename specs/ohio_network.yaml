# Children's wheeze as a network of the four ages
# Data: the Six Cities study, from the R package geepack (GPL >= 3)
data: ../data/ohio.csv
estimator: qelr
family: binomial
cluster: id
mean: resp ~ 0 + C(age) + smoke
correlation: ~ 0 + pair(age)
