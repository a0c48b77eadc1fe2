# Times glmmTMB's zero-inflated, mean-parameterised CMP: Rscript with_glmmtmb.R FOLDER
suppressMessages({library(glmmTMB); library(jsonlite)})
folder <- commandArgs(trailingOnly = TRUE)[1]
data <- as.data.frame(sapply(c("y", "x1"), simplify = FALSE, function(name) {
  readBin(file.path(folder, name), "double", file.size(file.path(folder, name)) / 8)
}))
time <- system.time(fit <- glmmTMB(y ~ x1, data, compois, ziformula = ~ x1))[["elapsed"]]
cat(toJSON(list(coef = unname(fit$fit$par[1:4]), se = unname(sqrt(diag(fit$sdr$cov.fixed))[1:4]),
                loglik = as.numeric(logLik(fit)), warm = time), auto_unbox = TRUE, digits = NA), "\n")
