# Prints the seconds and the log likelihood of nlme's fit of an exponential decay with a nugget. Usage: field.R FILE
library(nlme)
field <- read.csv(commandArgs(TRUE)[1])
seconds <- system.time(
  fit <- gls(y ~ x, field, corExp(form = ~ east + north, nugget = TRUE))
)[["elapsed"]]
cat(seconds, sprintf("%.6f", logLik(fit)))
