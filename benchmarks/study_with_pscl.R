# The study as an R user would write it, with R's own random numbers. Argument: the replicates.
suppressMessages({ library(pscl); library(jsonlite) })
count <- as.integer(commandArgs(TRUE)[1])
set.seed(1)
one <- function() {
  x <- runif(250)
  y <- rpois(250, exp(3 - 1.5 * x)) * (runif(250) > plogis(0.5 - 0.5 * x))
  fit <- zeroinfl(y ~ x | x)
  c(coef(fit), sqrt(diag(vcov(fit))))
}
invisible(one())
seconds <- system.time(rows <- unname(t(replicate(count, one()))))[["elapsed"]]
cat(toJSON(list(seconds = seconds, coef = rows[, 1:4], se = rows[, 5:8]), auto_unbox = TRUE,
           digits = 8), "\n")
