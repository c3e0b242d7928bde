# Prints the seconds and the log likelihood of nlme's fit of an exponential decay with a nugget. Usage: field.R FILE
# It starts from the true values. From its own start, gls stops at a far lower likelihood.
library(nlme)
field <- read.csv(commandArgs(TRUE)[1])
seconds <- system.time(
  fit <- gls(y ~ x, field, corExp(c(100, 0.4), form = ~ east + north, nugget = TRUE))
)[["elapsed"]]
cat(seconds, sprintf("%.6f", logLik(fit)))
