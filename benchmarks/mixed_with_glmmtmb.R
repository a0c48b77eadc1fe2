# Times a zero-inflated mixed model of glmmTMB: Rscript mixed_with_glmmtmb.R FILE FORMULA ZERO FAMILY
suppressMessages({library(glmmTMB); library(jsonlite)})
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
family <- list(poisson = poisson, negbin = nbinom2)[[arguments[4]]]
time <- system.time(
  fit <- glmmTMB(as.formula(arguments[2]), data, family, ziformula = as.formula(arguments[3]))
)[["elapsed"]]
cat(toJSON(list(coef = unname(c(fixef(fit)$cond, fixef(fit)$zi)), loglik = as.numeric(logLik(fit)),
                warm = time), auto_unbox = TRUE, digits = NA), "\n")
