# Prints the best seconds, with the kinship matrix, and the heritability of coxme's lmekin. Usage: lmekin.R FILE
suppressMessages({
  library(coxme)
  library(kinship2)
})
people <- read.csv(commandArgs(TRUE)[1])
work <- function() {
  families <- with(people, pedigree(id, father, mother, ifelse(sex == "M", 1, 2), famid = family))
  lmekin(height ~ sex + (1 | id), people[!is.na(people$height), ], varlist = 2 * kinship(families), method = "ML")
}
seconds <- min(replicate(3, system.time(fit <<- work())[["elapsed"]]))
genetic <- unlist(fit$vcoef)
cat(seconds, sprintf("%.6f", genetic / (genetic + fit$sigma^2)))
