# Times one exchangeable binary GEE. Arguments: a CSV file and a formula. Prints the seconds, then the estimates.
suppressMessages(library(geepack))
arguments <- commandArgs(TRUE)
rows <- read.csv(arguments[1])
seconds <- system.time(
  fit <- geeglm(as.formula(arguments[2]), binomial, rows, id = id, corstr = "exchangeable")
)[["elapsed"]]
cat(seconds, format(coef(fit), digits = 12), "\n")
