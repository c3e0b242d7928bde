estimator: copula
family: zinb
cluster: [site]
time: sample
mean: count ~ mined + C(spp) + bs(Wtemp, df=4) + poly(DOY, 2) + ns(cover, df=2) + offset(0.1 * DOP)
zero: ~ scale(cover)
levels:
  mined: [yes, no]
where: sample <= 4
pairs:
  same_species: same(spp)
correlation: ~ 1 + same_species + center(lag(sample))
missing: error
read: {na: ["-999"]}
