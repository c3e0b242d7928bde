# Writes constraints.csv. Run it from the root of the project.
fit <- lm(Weight ~ Time + Start + Feed, read.csv("data/dietox.csv"))
functions <- c("Time / Start", "Time / (Time + Start)", "Time * Start^2", "sqrt(Time^2 + Start^2)", "exp(Start)",
               "log(Time) - log(Start)", "Time^Start", "exp(Time - 3 * Start)", "1 / Time", "-Feed / (2 * Start)")
rows <- lapply(functions, function(text) {
  found <- car::deltaMethod(fit, text)
  data.frame(peer = paste("car", packageVersion("car")), constraint = text, estimate = found$Estimate, std_error = found$SE)
})
write.csv(do.call(rbind, rows), "tests/peers/constraints.csv", row.names = FALSE)
