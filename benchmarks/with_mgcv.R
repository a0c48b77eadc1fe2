# Fits of mgcv: Rscript with_mgcv.R CALL STARTS FILE...
suppressMessages({library(mgcv); library(jsonlite)})
arguments <- commandArgs(trailingOnly = TRUE)
solve <- eval(parse(text = paste("function(data, ...)", arguments[1])))
set.seed(1)
one <- function(file) {
  data <- read.csv(file, stringsAsFactors = TRUE)
  seconds <- system.time(fit <- solve(data))[["elapsed"]]
  for (start in seq_len(as.integer(arguments[2]) - 1)) {
    from <- list(sp = exp(runif(length(fit$sp), -8, 6)), scale = fit$scale)
    other <- tryCatch(suppressWarnings(solve(data, in.out = from)), error = function(e) fit)
    if (other$gcv.ubre < fit$gcv.ubre) fit <- other
  }
  link <- predict(fit, head(data, 1000), se.fit = TRUE)
  edf <- sapply(fit$smooth, function(smooth) sum(fit$edf[smooth$first.para:smooth$last.para]))
  list(link = t(as.matrix(link$fit)), se = t(as.matrix(link$se.fit)), edf = I(edf), seconds = seconds)
}
cat(toJSON(list(fits = lapply(arguments[-(1:2)], one)), auto_unbox = TRUE, digits = NA), "\n")
