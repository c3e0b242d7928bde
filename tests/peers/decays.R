# Writes decays.csv. Run it from the root of the project.
library(nlme)
ovary <- read.csv("data/ovary.csv")
meuse <- read.csv("data/meuse.csv")
tight <- glsControl(tolerance = 1e-10, msTol = 1e-12, msMaxIter = 500)
cycle <- follicles ~ sin_t + cos_t

rows <- function(case, fit, beta, phi, correlation) {
  data.frame(case, peer = paste("nlme", packageVersion("nlme")), estimate = c(beta, phi, correlation),
             std_error = c(sqrt(diag(vcov(fit))), rep(NA, 1 + length(correlation))), objective = as.numeric(logLik(fit)))
}
from_gls <- function(case, mean, data, correlation) {
  fit <- gls(mean, data, correlation, control = tight)
  found <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
  rows(case, fit, coef(fit), fit$sigma^2, c(if (length(found) > 1) 1 - found[["nugget"]], found[["range"]]))
}
mixed <- lme(cycle, ovary, ~ 1 | Mare, corGaus(c(0.2, 0.3), form = ~ Time, nugget = TRUE))
found <- coef(mixed$modelStruct$corStruct, unconstrained = FALSE)
between <- getVarCov(mixed)[1, 1]
total <- between + mixed$sigma^2
write.csv(rbind(
  from_gls("alone", cycle, ovary, corExp(form = ~ Time | Mare)),
  from_gls("nugget", cycle, ovary, corExp(c(0.3, 0.2), form = ~ Time | Mare, nugget = TRUE)),
  from_gls("spherical", log(zinc) ~ sqrt(dist), meuse, corSpher(c(400, 0.3), form = ~ x + y, nugget = TRUE)),
  rows("exchangeable plus serial", mixed, fixef(mixed), total,
       c(between / total, (1 - found[["nugget"]]) * mixed$sigma^2 / total, found[["range"]]))
), "tests/peers/decays.csv", row.names = FALSE)
