# A loop of glmmTMB over genes: Rscript many_with_glmmtmb.R FOLDER FORMULA ZERO
suppressMessages({library(glmmTMB); library(jsonlite)})
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(file.path(arguments[1], "data.csv"))
responses <- read.csv(file.path(arguments[1], "responses.csv"))
one <- function(y) {
  data$y <- y
  fit <- suppressWarnings(glmmTMB(as.formula(paste("y", arguments[2])), data, nbinom2,
                                  ziformula = as.formula(arguments[3])))
  c(-fit$fit$objective, fixef(fit)$cond[2])
}
seconds <- system.time(found <- sapply(responses, one))[["elapsed"]] / ncol(responses)
cat(toJSON(list(seconds = seconds, found = unname(found)), auto_unbox = TRUE, digits = NA), "\n")
