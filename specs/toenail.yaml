# Toenail infection at irregular visits: correlation falls with the lag
# Data: De Backer et al., from the R package HSAUR3 (GPL 2)
data: ../data/toenail.csv
estimator: pseudo-likelihood
family: binomial
cluster: patient
mean: outcome ~ treatment * time
pairs:
  terbinafine: both(treatment == "terbinafine")
  log_lag: log(lag(time))
correlation: ~ 1 + terbinafine + log_lag
