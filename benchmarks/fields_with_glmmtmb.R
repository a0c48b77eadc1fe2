# Times glmmTMB's ZIP with an exponential field: Rscript fields_with_glmmtmb.R FILE
suppressMessages({library(glmmTMB); library(jsonlite)})
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
data <- transform(data, pos = numFactor(lon, lat), all = factor(1))
time <- system.time(
  fit <- glmmTMB(y ~ x + exp(0 + pos | all), data, poisson, ziformula = ~1)
)[["elapsed"]]
cat(toJSON(list(loglik = as.numeric(logLik(fit)), seconds = time), auto_unbox = TRUE, digits = NA), "\n")
