# Timed jobs for pscl: Rscript with_pscl.R JOB FOLDER COUNT
suppressMessages({library(pscl); library(jsonlite)})
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[2]
count <- as.integer(arguments[3])
model <- fromJSON(file.path(folder, "model.json"))
read_column <- function(name) {
  path <- file.path(folder, name)
  readBin(path, "double", file.size(path) / 8)
}
data <- as.data.frame(sapply(c("y", model$main), read_column, simplify = FALSE))
solve <- function(data, ...) zeroinfl(as.formula(model$formula), data, dist = model$family, ...)
report <- function(...) cat(toJSON(list(...), auto_unbox = TRUE, digits = NA), "\n")
elapsed <- function(code) system.time(code)[["elapsed"]]

if (arguments[1] == "fit") {
  times <- numeric(0)
  for (i in 0:count) times <- c(times, elapsed({fit <- solve(data); se <- sqrt(diag(vcov(fit)))}))
  report(coef = coef(fit), se = se, loglik = fit$loglik, cold = times[1],
         warm = median(if (count) times[-1] else times))
} else {
  fit <- solve(data)
  start <- c(fit$coefficients, list(theta = fit$theta))
  mean <- predict(fit, type = "count")
  inflation <- predict(fit, type = "zero")
  one <- function() {
    data$y <- rnbinom(nrow(data), size = fit$theta, mu = mean) * (runif(nrow(data)) > inflation)
    tryCatch(suppressWarnings(solve(data, start = start))$coefficients$count,
             error = function(e) NA * start$count)
  }
  set.seed(1)
  time <- elapsed(draws <- replicate(count, one())) / count
  report(se = apply(draws, 1, sd, na.rm = TRUE), failed = sum(is.na(draws[1, ])),
         cold = time, warm = time)
}
