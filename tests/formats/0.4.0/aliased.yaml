data: btheb.csv
estimator: gee
family: gaussian
cluster: id
time: visit
mean: bdi ~ visit + treatment:month
correlation: exchangeable
