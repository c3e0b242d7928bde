data: ohio.csv
estimator: gee
family: binomial
cluster: id
where: id % 3 == 0
mean: resp ~ age + smoke
correlation: ~ 1 + smoke
