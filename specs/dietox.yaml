# Weekly weights of pigs
# Data: Lauridsen, Højsgaard and Sørensen, from the R package geepack (GPL >= 3)
data: ../data/dietox.csv
estimator: pseudo-likelihood
family: gaussian
cluster: Pig
mean: Weight ~ Time + Cu
pairs:
  log_lag: log(lag(Time))
correlation: ~ 1 + log_lag
