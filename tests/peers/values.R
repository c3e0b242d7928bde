# Writes values.csv and thall_vail.sas7bdat. Run from the project's root: Rscript tests/peers/values.R
# Needs the R packages geepack, pscl, MASS, clubSandwich and haven.
suppressMessages({library(geepack); library(pscl); library(MASS); library(clubSandwich)})
rows <- list()
keep <- function(case, package, estimate, std_error = NA) {
  rows[[case]] <<- data.frame(
    case, peer = paste(package, packageVersion(package)), estimate = unname(estimate), std_error = unname(std_error)
  )
}
data <- function(name) read.csv(file.path("data", paste0(name, ".csv")))
salamanders <- data("salamanders"); koch <- data("koch"); ohio <- data("ohio")
seizures <- data("thall_vail"); dietox <- data("dietox")

for (dist in c("poisson", "negbin")) {
  fit <- zeroinfl(count ~ mined + cover | mined, salamanders, dist = dist, reltol = 1e-15)
  theta <- dist == "negbin"
  keep(paste0("zeroinfl_", dist), "pscl", c(coef(fit), if (theta) -log(fit$theta)),
       c(sqrt(diag(vcov(fit))), if (theta) fit$SE.logtheta))
}
for (method in c("logistic", "probit", "cloglog")) {
  fit <- polr(factor(y) ~ trt + day, koch, method = method, Hess = TRUE, control = list(reltol = 1e-15))
  keep(paste0("polr_", method), "MASS", c(coef(fit), fit$zeta), sqrt(diag(vcov(fit))))
}

tight <- geese.control(epsilon = 1e-12, maxit = 200)
for (corstr in c("exchangeable", "ar1", "unstructured")) {
  fit <- geese(y ~ trt + lbase, id = subject, waves = period, data = seizures, family = poisson, corstr = corstr,
               control = tight)
  keep(paste0("geese_", corstr), "geepack", c(fit$beta, fit$gamma, fit$alpha),
       sqrt(c(diag(fit$vbeta), diag(fit$vgamma), diag(fit$valpha))))
}
fit <- geese(y ~ trt + lbase, id = subject, data = seizures, family = poisson, corstr = "exchangeable", control = tight)
keep("geese_naive", "geepack", fit$beta, sqrt(diag(fit$vbeta.naiv)))
fit <- geese(Weight ~ Time + Cu, id = Pig, data = dietox, corstr = "exchangeable", fij = TRUE,
             control = geese.control(epsilon = 1e-12, maxit = 200, fij = TRUE))
keep("geese_jackknife", "geepack", fit$beta, sqrt(diag(fit$vbeta.fij)))
fit <- geeglm(resp ~ age + smoke, id = id, data = ohio, family = binomial, corstr = "exchangeable",
              scale.fix = TRUE, control = tight)
keep("qic", "geepack", QIC(fit, tol = 1e-12)[c("QIC", "QICu", "CIC")])

fit <- lm(Weight ~ Time + Cu, dietox)
for (type in c("CR2", "CR3")) {
  keep(type, "clubSandwich", coef(fit), sqrt(diag(as.matrix(vcovCR(fit, cluster = dietox$Pig, type = type)))))
}
write.csv(do.call(rbind, rows), "tests/peers/values.csv", row.names = FALSE)
suppressWarnings(haven::write_sas(seizures, "tests/peers/thall_vail.sas7bdat"))
