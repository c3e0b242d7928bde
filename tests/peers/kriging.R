# Writes kriging.csv. Run it from the root of the project. The variogram is nlme's REML estimate.
suppressMessages({library(sp); library(gstat); library(nlme)})
data(meuse, meuse.grid)
fit <- gls(log(zinc) ~ sqrt(dist), meuse, corExp(c(200, 0.25), ~ x + y, nugget = TRUE),
           control = glsControl(opt = "optim", msTol = 1e-14, msMaxIter = 500))
shape <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
variogram <- vgm(fit$sigma^2 * (1 - shape[["nugget"]]), "Exp", shape[["range"]], fit$sigma^2 * shape[["nugget"]])
grid <- meuse.grid[seq(1, nrow(meuse.grid), 100), c("x", "y", "dist")]
found <- krige(log(zinc) ~ sqrt(dist), ~ x + y, meuse, grid, variogram, debug.level = 0)
peer <- paste0("gstat ", packageVersion("gstat"), "; nlme ", packageVersion("nlme"))
write.csv(data.frame(peer, grid, conditional = found$var1.pred, std_error = sqrt(found$var1.var)),
          "tests/peers/kriging.csv", row.names = FALSE)
