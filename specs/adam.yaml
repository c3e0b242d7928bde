# A made-up CDISC ADaM file with two parameters, blank flags and LOCF records, under an MMRM
data: ../data/adqs.csv
where: PARAMCD == "HAMD17" and DTYPE != "LOCF" and ANL01FL == "Y" and ABLFL != "Y"
estimator: likelihood
family: gaussian
cluster: USUBJID
time: AVISIT
levels: {TRTP: [Placebo, Drug]}
mean: CHG ~ BASE + TRTP * AVISIT
dispersion: ~ AVISIT
correlation: unstructured
std_errors: kenward-roger
